"""Puts a schedule on the clock, making use of the circuits that switches already hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from spectra_torch.plan.format import Permutation, PlanSlot, Switches
from spectra_torch.scheduling.slots import IDLE, Schedule, Slot

# Each switch's circuits, or None if it has none yet.
Held = tuple[Permutation | None, ...]
# How long the fabric is taken to be idle between steps whose duration is not known: about an optimizer step.
# It lets any switch on sale change for free, and not one whose links take seconds to come back.
UNKNOWN_IDLE_S = 0.1
# A slot is compared with each switch in turn, and in a pipeline most of its ports are idle, so the list of its circuits
# is cached. This many is meant to hold one phase's slots.
_CACHED_SLOTS = 64


def idle_s(fabric_s: float, step_s: float | None) -> float:
    """How long the fabric has nothing to do between steps."""
    return UNKNOWN_IDLE_S if step_s is None else max(step_s - fabric_s, 0.0)


def late_by_s(delay_s: float, fabric_s: float, step_s: float | None) -> float:
    """What a change before the step costs: the part of δ that outlasts the fabric's idle time between steps."""
    return max(delay_s - idle_s(fabric_s, step_s), 0.0)


def held_after(switches: Switches, before: Held) -> Held:
    return tuple(slots[-1].permutation if slots else held for slots, held in zip(switches, before))


def needs_change(switches: Switches, held: Held) -> bool:
    """Whether the first slots take down any circuits. A switch that has none yet was set up before the job."""
    return any(slots and current not in (None, slots[0].permutation) for slots, current in zip(switches, held))


@lru_cache(maxsize=_CACHED_SLOTS)
def _circuits_of(permutation: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    return tuple((sender, receiver) for sender, receiver in enumerate(permutation) if receiver != IDLE)


def _already_up(slot: Slot, held: Permutation, exactly: bool) -> bool:
    if exactly:
        return all(wanted == (IDLE if up is None else up) for wanted, up in zip(slot.permutation, held))
    return all(held[sender] == receiver for sender, receiver in _circuits_of(slot.permutation))


def _starting_with(held: Permutation, lists: list[Sequence[Slot]], exactly: bool) -> list[Slot] | None:
    """Takes out of `lists` the first that has a slot which is up already, and puts that slot first."""
    for index, slots in enumerate(lists):
        for at, slot in enumerate(slots):
            if _already_up(slot, held, exactly):
                del lists[index]
                return [slot, *slots[:at], *slots[at + 1 :]]
    return None


def on_the_clock(
    schedule: Schedule, held: Held, working: Sequence[int], *, early: bool, exactly: bool = False
) -> Switches:
    """`schedule`, in seconds, on the `working` switches. If `early`, its first circuits go up beforehand.

    Switches are alike, so any may take any of the schedule's lists of slots. A switch that holds a slot's circuits
    keeps them, and unless the slots are wanted `exactly`, so does one that holds more.
    """
    lists: list[Sequence[Slot]] = list(schedule.switches)
    kept = {}
    for switch in working:
        if (current := held[switch]) and (reordered := _starting_with(current, lists, exactly)):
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


@dataclass(frozen=True, eq=False)
class Wanted:
    """A phase before it has times."""

    schedule: Schedule
    at_least_s: float = 0.0  # as when the packet network takes longer than the slots
    all_to_the_end: bool = False  # a switch that starts sooner than the others must not stop sooner
    exactly: bool = False  # routes depend on which circuits are absent too


class Timer:
    """Times the phases of one step. A phase that repeats is worked out once, and is the same object."""

    def __init__(self, working: Sequence[int]) -> None:
        self._working = working
        self._permutations: dict[Permutation | None, Permutation | None] = {}
        self._placed: dict[tuple[object, ...], tuple[Switches, Held]] = {}

    def place(self, wanted: Wanted, held: Held, n: int, *, early: bool) -> tuple[Switches, Held]:
        """The slots, and the circuits that they leave up."""
        # One copy of each permutation, so that the keys can go by identity.
        key = (wanted, early, *map(id, held))
        if key not in self._placed:
            held = self._shared(held)
            key = (wanted, early, *map(id, held))
        if key not in self._placed:
            switches = on_the_clock(wanted.schedule, held, self._working, early=early, exactly=wanted.exactly)
            if wanted.at_least_s:
                switches = self._stretched(switches, wanted, held, n)
            self._placed[key] = switches, self._shared(held_after(switches, held))
        return self._placed[key]

    def _shared(self, held: Held) -> Held:
        return tuple(self._permutations.setdefault(each, each) for each in held)

    def _stretched(self, switches: Switches, wanted: Wanted, held: Held, n: int) -> Switches:
        if not any(switches):
            # The packet network carries it all. A slot that changes nothing gives the phase its length.
            first = next((switch for switch in self._working if held[switch]), self._working[0])
            idle = (PlanSlot(0.0, wanted.at_least_s, held[first] or (None,) * n),)
            return tuple(idle if switch == first else () for switch in range(len(switches)))
        end_s = max(wanted.at_least_s, *(slots[-1].end_s for slots in switches if slots if wanted.all_to_the_end), 0.0)

        def stretched(slots: tuple[PlanSlot, ...]) -> tuple[PlanSlot, ...]:
            if not slots or slots[-1].end_s >= end_s:
                return slots
            last = slots[-1]
            return (*slots[:-1], PlanSlot(last.start_s, end_s - last.start_s, last.permutation))

        return tuple(map(stretched, switches))
