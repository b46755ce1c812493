"""Puts a plan before the verifier."""

from collections.abc import Sequence

from spectra_torch.planning.plan import Phase, Plan
from spectra_torch.scheduling.model import IDLE, Floats
from spectra_torch.scheduling.verify import TimedSlot, cover_faults, timeline_faults

_LONGEST_S = 1e15


def _timeline(phase: Phase) -> list[list[TimedSlot]]:
    # Only null means idle in a plan, so a written -1 must stay out of range.
    return [
        [TimedSlot(s.start_s, s.duration_s, [IDLE if p is None else p - (p < 0) for p in s.permutation]) for s in slots]
        for slots in phase.switches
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
    faults: list[str] = []
    timelines = [_timeline(phase) for phase in plan.phases]
    held: list[Sequence[int] | None] = [None] * len(timelines[0])
    for index, timeline in enumerate(timelines):
        found = timeline_faults(timeline, len(plan.racks), plan.reconfiguration_delay_s, held)
        faults += (f"phase {index}, {fault}" for fault in found)
        held = [slots[-1].permutation if slots else earlier for slots, earlier in zip(timeline, held)]
    if faults or demand_bytes is None:
        return faults
    if len(demand_bytes) != len(plan.racks):
        return [f"the plan has {len(plan.racks)} racks, and the demand {len(demand_bytes)}"]
    everything = [slots for timeline in timelines for slots in timeline]
    return list(cover_faults(everything, demand_bytes * 8 / plan.port_bandwidth_bps, plan.racks))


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
