"""Puts a plan before the verifier."""

from collections import Counter
from collections.abc import Sequence

from spectra_torch.planning.plan import Permutation, Plan, Switches
from spectra_torch.scheduling.model import IDLE, Floats
from spectra_torch.scheduling.verify import TimedSlot, cover_faults, timeline_faults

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


def plan_faults(plan: Plan, demand_bytes: Floats | None = None) -> list[str]:
    """Why `plan` cannot be played, or does not cover `demand_bytes` [n, n]. Empty if it is sound."""
    if not (plan.port_bandwidth_bps > 0 and plan.reconfiguration_delay_s >= 0):
        return ["the bandwidth must be positive, and the delay not negative"]
    if len(set(plan.racks)) < len(plan.racks):
        return ["two racks have the same name"]
    if len({len(phase.switches) for phase in plan.phases}) != 1 or not plan.phases[0].switches:
        return ["a plan needs at least one phase and one switch, and the same switches in every phase"]
    if plan.duration_s > _LONGEST_S:
        return [f"the plan lasts {plan.duration_s:g} s, past the limit of {_LONGEST_S:g}"]
    faults = _timing_faults(plan)
    if faults or demand_bytes is None:
        return faults
    if len(demand_bytes) != len(plan.racks):
        return [f"the plan has {len(plan.racks)} racks, and the demand {len(demand_bytes)}"]
    return list(cover_faults(_all_slots(plan), demand_bytes * 8 / plan.port_bandwidth_bps, plan.racks))


def fabric_faults(plan: Plan, switches: int, port_bandwidth_bps: float, delay_s: float) -> list[str]:
    """Why `plan` is unsound, or asks more of a fabric than it has."""
    faults = plan_faults(plan)
    if not faults and len(plan.phases[0].switches) > switches:
        faults.append(f"the plan uses {len(plan.phases[0].switches)} switches, and the fabric has {switches}")
    if plan.reconfiguration_delay_s < delay_s * (1 - 1e-9):
        faults.append(f"the plan allows {plan.reconfiguration_delay_s:g} s of dark time; the fabric needs {delay_s:g}")
    if plan.port_bandwidth_bps > port_bandwidth_bps * (1 + 1e-9):
        faults.append(f"the plan needs ports of {plan.port_bandwidth_bps:g} bps, not {port_bandwidth_bps:g}")
    return faults
