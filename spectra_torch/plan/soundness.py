"""Checks a plan: in itself, against a fabric, and against the demand that it must cover."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from spectra_torch.arrays import Floats
from spectra_torch.config.schema import Fabric
from spectra_torch.plan.format import Permutation, Phase, Plan, Route, Switches
from spectra_torch.scheduling.slots import IDLE
from spectra_torch.scheduling.verify import TimedSlot, cover_faults, timeline_faults
from spectra_torch.units import format_bandwidth, format_seconds

_LONGEST_S = 1e15  # far past any real plan, and far enough below the largest float that nothing overflows

# Shares are often written to a few digits.
_SHARES_TOLERANCE = 1e-6
_Ends = tuple[int, int]


def circuit_counts(permutations: Sequence[Permutation]) -> dict[_Ends, int]:
    counts: dict[_Ends, int] = defaultdict(int)
    for permutation in permutations:
        for sender, receiver in enumerate(permutation):
            if receiver is not None and receiver != sender:
                counts[sender, receiver] += 1
    return dict(counts)


def route_faults(phase: Phase, racks: Sequence[str]) -> Iterator[str]:
    """For a phase with routes, whose slots are sound."""
    if not phase.has_one_setting:
        yield "a phase with routes may have only one slot on each switch"
        return
    circuits = circuit_counts([slots[0].permutation for slots in phase.switches if slots])
    totals: dict[_Ends, float] = defaultdict(float)
    for index, route in enumerate(phase.routes or ()):
        path = route.path
        if len(path) < 2 or len(set(path)) < len(path) or min(path) < 0 or max(path) >= len(racks):
            yield f"route {index}: a path needs two or more different racks, each from 0 to {len(racks) - 1}"
            continue
        totals[path[0], path[-1]] += route.share
        if not (math.isfinite(route.share) and route.share >= 0):
            yield f"route {index}: its share must be a number from 0 to 1"
        elif route.fallback and len(path) > 2:
            yield f"route {index}: a path over the packet network has only a sender and a receiver"
        elif not route.fallback:
            missing = (hop for hop in pairwise(path) if hop not in circuits)
            yield from (f"route {index}: no circuit joins {racks[a]} -> {racks[b]}" for a, b in missing)
    for (sender, receiver), total in totals.items():
        if abs(total - 1) > _SHARES_TOLERANCE:
            yield f"the shares of {racks[sender]} -> {racks[receiver]} add up to {total:.9g}, not 1"


def _outputs(permutation: Permutation) -> list[int]:
    # Only null means idle in a plan, so a written -1 must stay out of range.
    return [IDLE if output is None else output if output >= 0 else output - 1 for output in permutation]


def _timeline(switches: Switches) -> list[list[TimedSlot]]:
    return [[TimedSlot(s.start_s, s.duration_s, _outputs(s.permutation)) for s in slots] for slots in switches]


def _timing_faults(plan: Plan) -> list[str]:
    """A phase that repeats, after the same circuits, is looked at once."""
    faults: list[str] = []
    timelines: dict[int, list[list[TimedSlot]]] = {}
    seen = set()
    held: list[Sequence[int] | None] = [None] * len(plan.phases[0].switches)
    for index, phase in enumerate(plan.phases):
        if id(phase.switches) not in timelines:
            timelines[id(phase.switches)] = _timeline(phase.switches)
        timeline = timelines[id(phase.switches)]
        state = (id(timeline), *map(id, held))
        if state not in seen:
            seen.add(state)
            found = timeline_faults(timeline, len(plan.racks), plan.reconfiguration_delay_s, held)
            faults += (f"phase {index}, {fault}" for fault in found)
        held = [slots[-1].permutation if slots else earlier for slots, earlier in zip(timeline, held)]
    return faults


def _all_slots(plan: Plan) -> list[list[TimedSlot]]:
    """For the cover, where only durations count: a repeated phase stands once, and lasts that many times as long."""
    repeats = Counter(id(phase.switches) for phase in plan.phases)
    distinct = {id(phase.switches): phase.switches for phase in plan.phases}
    return [
        [slot._replace(duration=slot.duration * repeats[key]) for slot in slots]
        for key, switches in distinct.items()
        for slots in _timeline(switches)
    ]


def _route_faults(plan: Plan) -> list[str]:
    faults: list[str] = []
    seen = set()
    for index, phase in enumerate(plan.phases):
        if phase.routes is not None and (id(phase.switches), id(phase.routes)) not in seen:
            seen.add((id(phase.switches), id(phase.routes)))
            faults += (f"phase {index}, {fault}" for fault in route_faults(phase, plan.racks))
    return ["a plan with routes must have format 2", *faults] if seen and plan.format < 2 else faults


def plan_faults(plan: Plan) -> list[str]:
    """Why `plan` cannot be played. Empty if it is sound."""
    rates = [plan.port_bandwidth_bps, 1 if plan.fallback_bandwidth_bps is None else plan.fallback_bandwidth_bps]
    if not (min(rates) > 0 and plan.reconfiguration_delay_s >= 0):
        return ["the bandwidth must be positive, and the delay not negative"]
    if len(set(plan.racks)) < len(plan.racks):
        return ["two racks have the same name"]
    if len({len(phase.switches) for phase in plan.phases}) != 1 or not plan.phases[0].switches:
        return ["a plan needs at least one phase and one switch, and the same switches in every phase"]
    if plan.duration_s > _LONGEST_S:
        return [f"the plan lasts {plan.duration_s:g} s, past the limit of {_LONGEST_S:g} s"]
    return _timing_faults(plan) or _route_faults(plan)


def direct_cover_faults(plan: Plan, demand_bytes: Floats) -> list[str]:
    """The pairs of `demand_bytes` [n, n] whose own circuits are up too briefly in all of a sound plan."""
    return list(cover_faults(_all_slots(plan), demand_bytes * 8 / plan.port_bandwidth_bps, plan.racks))


def all_routes(plan: Plan) -> Iterator[Route]:
    tables = {id(phase.routes): phase.routes or () for phase in plan.phases}
    return (route for routes in tables.values() for route in routes)


def most_hops(plan: Plan) -> int:
    return max((len(route.path) - 1 for route in all_routes(plan)), default=1)


def fabric_faults(
    plan: Plan, switches: int, port_bandwidth_bps: float, delay_s: float, max_hops: int | None, has_packets: bool
) -> list[str]:
    """Why `plan` is unsound, or cannot be played on a fabric. With no `max_hops`, paths may be of any length."""
    faults = plan_faults(plan)
    if not faults and len(plan.phases[0].switches) > switches:
        faults.append(f"the plan uses {len(plan.phases[0].switches)} switches, and the fabric has {switches}")
    if plan.reconfiguration_delay_s < delay_s * (1 - 1e-9):
        allowed, needed = format_seconds(plan.reconfiguration_delay_s), format_seconds(delay_s)
        faults.append(f"the plan allows {allowed} of dark time, and the fabric needs {needed}")
    if plan.port_bandwidth_bps > port_bandwidth_bps * (1 + 1e-9):
        needed, given = format_bandwidth(plan.port_bandwidth_bps), format_bandwidth(port_bandwidth_bps)
        faults.append(f"the plan needs ports of {needed}, and the fabric's have {given}")
    if max_hops is not None and (hops := most_hops(plan)) > max_hops:
        faults.append(f"the plan has a path of {hops} hops, and fabric.max_hops is {max_hops}")
    if not has_packets and any(route.fallback for route in all_routes(plan)):
        faults.append("the plan has routes over a packet network, and the fabric has no fallback_bandwidth")
    return faults


def configured_faults(plan: Plan, fabric: Fabric) -> list[str]:
    """The same for a user's config. A slower packet network would only make the plan late, but they should know."""
    packets_bps = fabric.fallback_bandwidth_bps or 0.0
    faults = fabric_faults(
        plan,
        fabric.switches,
        fabric.port_bandwidth_bps,
        fabric.reconfiguration_delay_s,
        fabric.max_hops,
        packets_bps > 0,
    )
    if (plan.fallback_bandwidth_bps or 0.0) > packets_bps * (1 + 1e-9):
        faults.append(
            f"the plan counts on a packet network of {plan.fallback_bandwidth_bps:g} bps, not {packets_bps:g}"
        )
    return faults
