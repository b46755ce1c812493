"""The values that scheduling passes around."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
IDLE = -1


# For each switch, the time it gives to each permutation (by index), in play order.
Assignment = list[dict[int, float]]


@dataclass(frozen=True, slots=True)
class Slot:
    """One setting of a switch. `permutation[i]` is the output of input i, or -1 if it is idle."""

    duration: float
    permutation: tuple[int, ...]


@dataclass(frozen=True)
class Schedule:
    """One sequence of slots per switch, in play order. Every slot pays `delay` before it starts."""

    switches: tuple[tuple[Slot, ...], ...]
    delay: float

    @property
    def makespan(self) -> float:
        return max(sum((self.delay + slot.duration for slot in slots), 0.0) for slots in self.switches)


def loads(assignment: Assignment, delay: float) -> list[float]:
    return [sum(slots.values()) + delay * len(slots) for slots in assignment]


def to_schedule(assignment: Assignment, permutations: Ints, delay: float) -> Schedule:
    rows = permutations.tolist()
    switches = (tuple(Slot(time, tuple(rows[index])) for index, time in slots.items()) for slots in assignment)
    return Schedule(tuple(switches), delay)


def whole_where_exact(matrix: Floats) -> Floats | Ints:
    """So that counts of bytes are written without a `.0`."""
    return matrix.astype(np.int64) if matrix.max() < 2**53 and (matrix == matrix.round()).all() else matrix
