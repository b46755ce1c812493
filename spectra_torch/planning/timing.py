"""Puts a schedule on the clock, making use of the circuits that switches already hold."""

from collections.abc import Sequence

from spectra_torch.planning.plan import Permutation, PlanSlot, Switches
from spectra_torch.scheduling.model import IDLE, Schedule, Slot

# Each switch's circuits, or None if it has none yet.
Held = tuple[Permutation | None, ...]
# How long the fabric is taken to be idle between steps whose duration is not known: about an optimizer step.
# It lets any switch on sale change for free, and not one whose links take seconds to come back.
UNKNOWN_IDLE_S = 0.1


def late_by_s(delay_s: float, fabric_s: float, step_s: float | None) -> float:
    """What a change before the step costs: the part of δ that outlasts the fabric's idle time between steps."""
    idle_s = UNKNOWN_IDLE_S if step_s is None else max(step_s - fabric_s, 0.0)
    return max(delay_s - idle_s, 0.0)


def held_after(switches: Switches, before: Held) -> Held:
    return tuple(slots[-1].permutation if slots else held for slots, held in zip(switches, before))


def needs_change(switches: Switches, held: Held) -> bool:
    """Whether the first slots take down any circuits. A switch that has none yet was set up before the job."""
    return any(slots and current not in (None, slots[0].permutation) for slots, current in zip(switches, held))


def _already_up(slot: Slot, held: Permutation) -> bool:
    return all(wanted in (IDLE, current) for wanted, current in zip(slot.permutation, held))


def _starting_with(held: Permutation, lists: list[Sequence[Slot]]) -> list[Slot] | None:
    """Takes out of `lists` the first that has a slot which is up already, and puts that slot first."""
    for index, slots in enumerate(lists):
        for at, slot in enumerate(slots):
            if _already_up(slot, held):
                del lists[index]
                return [slot, *slots[:at], *slots[at + 1 :]]
    return None


def on_the_clock(schedule: Schedule, held: Held, working: Sequence[int], *, early: bool) -> Switches:
    """`schedule`, in seconds, on the `working` switches. If `early`, its first circuits go up beforehand.

    Switches are alike, so any may take any of the schedule's lists of slots.
    """
    lists: list[Sequence[Slot]] = list(schedule.switches)
    kept = {}
    for switch in working:
        if (current := held[switch]) and (reordered := _starting_with(current, lists)):
            kept[switch] = reordered
    switches: list[tuple[PlanSlot, ...]] = [()] * len(held)
    for switch in working:
        clock_s = 0.0
        timed = []
        for index, slot in enumerate(kept.get(switch) or lists.pop(0)):
            permutation = held[switch] if index == 0 and switch in kept else None
            if permutation is None:
                permutation = tuple([None if output == IDLE else output for output in slot.permutation])
                if index or not early:
                    clock_s += schedule.delay
            timed.append(PlanSlot(clock_s, slot.duration, permutation))
            clock_s += slot.duration
        switches[switch] = tuple(timed)
    return tuple(switches)


class Timer:
    """`on_the_clock` for the phases of one step. A phase that repeats is worked out once, and is the same object."""

    def __init__(self, working: Sequence[int]) -> None:
        self._working = working
        self._permutations: dict[Permutation | None, Permutation | None] = {}
        self._placed: dict[tuple[int | bool, ...], tuple[Schedule, Switches, Held]] = {}

    def place(self, schedule: Schedule, held: Held, *, early: bool) -> tuple[Switches, Held]:
        """The slots, and the circuits that they leave up."""
        key = (id(schedule), early, *map(id, held))
        if key not in self._placed:
            switches = on_the_clock(schedule, held, self._working, early=early)
            # One copy of each permutation, so that the keys can go by identity.
            after = tuple(self._permutations.setdefault(each, each) for each in held_after(switches, held))
            self._placed[key] = schedule, switches, after
        _, switches, after = self._placed[key]
        return switches, after
