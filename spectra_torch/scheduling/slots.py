"""`Schedule` and `Slot`, which every scheduler returns."""

from dataclasses import dataclass

from spectra_torch.arrays import Ints

# In place of an output or an entry, for an input that has no circuit.
IDLE = -1

# For each switch, the time it gives to each permutation (by index), in play order.
Assignment = list[dict[int, float]]


@dataclass(frozen=True, slots=True)
class Slot:
    """One setting of a switch, and how long it is held.

    Args:
        duration: How long the circuits carry traffic, in the unit of the demand. It excludes the delay.
        permutation: [n]. `permutation[i]` is the output of input i, or -1 if input i is idle.
    """

    duration: float
    permutation: tuple[int, ...]


@dataclass(frozen=True)
class Schedule:
    """What each switch plays to cover a demand. The switches start together and run independently.

    Args:
        switches: For each switch, its slots in play order. An unused switch has none.
        delay: δ, in the unit of the demand. Every slot pays it before it starts, a switch's first slot too.
    """

    switches: tuple[tuple[Slot, ...], ...]
    delay: float

    @property
    def makespan(self) -> float:
        """Returns the time at which the last switch finishes, in the unit of the demand.

        That is the largest sum, over one switch's slots, of `delay` plus the duration. It is 0 with no slots.
        """
        finishes = []
        for slots in self.switches:
            finishes.append(sum((self.delay + slot.duration for slot in slots), 0.0))
        return max(finishes)


def loads(assignment: Assignment, delay: float) -> list[float]:
    """Returns the time at which each switch finishes."""
    return [sum(slots.values()) + delay * len(slots) for slots in assignment]


def to_schedule(assignment: Assignment, permutations: Ints, delay: float) -> Schedule:
    """Returns the schedule that plays `assignment`, whose keys are rows of `permutations` [k, n]."""
    rows = permutations.tolist()
    switches = []
    for slots in assignment:
        switches.append(tuple(Slot(duration, tuple(rows[index])) for index, duration in slots.items()))
    return Schedule(tuple(switches), delay)
