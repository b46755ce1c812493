"""Checks a plan: in itself, against a fabric, and against the demand that it must cover."""

from collections import Counter
from collections.abc import Iterator, Sequence

from spectra_torch.config.schema import Fabric
from spectra_torch.planning.plan import Permutation, Plan, Route, Switches
from spectra_torch.planning.routes import route_faults
from spectra_torch.scheduling.model import IDLE, Floats
from spectra_torch.scheduling.verify import TimedSlot, cover_faults, timeline_faults
from spectra_torch.units import format_bandwidth, format_seconds

_LONGEST_S = 1e15  # far past any real plan, and far enough below the largest float that nothing overflows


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
