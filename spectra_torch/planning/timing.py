"""Puts a schedule on the clock, making use of the circuits that switches already hold."""

from collections.abc import Sequence

from spectra_torch.planning.plan import Permutation, Phase, PlanSlot
from spectra_torch.scheduling.model import IDLE, Schedule, Slot

# Each switch's circuits, or None if it has none yet.
Held = Sequence[Permutation | None]


def held_after(phase: Phase, before: Held) -> list[Permutation | None]:
    return [slots[-1].permutation if slots else held for slots, held in zip(phase.switches, before)]


def _already_up(slot: Slot, held: Permutation) -> bool:
    return all(wanted in (IDLE, current) for wanted, current in zip(slot.permutation, held))


def _match_to_held(schedule: Schedule, held: Held) -> list[tuple[list[Slot], bool]]:
    """Each switch's slots, and whether the first is up already. Switches are alike, so any may take any list."""
    free = dict(enumerate(schedule.switches))
    kept: dict[int, list[Slot]] = {}
    for switch, current in enumerate(held):
        options = ((key, at) for key, slots in free.items() for at in range(len(slots)))
        if current and (found := next(((k, at) for k, at in options if _already_up(free[k][at], current)), None)):
            slots = list(free.pop(found[0]))
            kept[switch] = [slots.pop(found[1]), *slots]
    others = iter(free.values())
    return [(kept[s], True) if s in kept else (list(next(others)), False) for s in range(len(held))]


def to_phase(schedule: Schedule, held: Held, working: Sequence[int], *, early: bool) -> Phase:
    """`schedule`, in seconds, as a phase on the `working` switches. If `early`, its first circuits are up already."""
    switches: list[tuple[PlanSlot, ...]] = [()] * len(held)
    for switch, (slots, keeps) in zip(working, _match_to_held(schedule, [held[switch] for switch in working])):
        clock, timed, current = 0.0, [], held[switch]
        for index, slot in enumerate(slots):
            if index == 0 and keeps and current:
                permutation = current
            else:
                permutation = tuple([None if output == IDLE else output for output in slot.permutation])
                clock += 0.0 if index == 0 and early else schedule.delay
            timed.append(PlanSlot(clock, slot.duration, permutation))
            clock += slot.duration
        switches[switch] = tuple(timed)
    return Phase(tuple(switches))
