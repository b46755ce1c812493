"""The one verifier of schedules and plans. It shares no code with the algorithms that it checks."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.scheduling.model import IDLE, Schedule

# The relative error that is forgiven: far above what sums of floats lose, far below a real fault. Not tuned.
_ROUNDING = 1e-9


class TimedSlot(NamedTuple):
    start: float
    duration: float
    permutation: Sequence[int]


# One sequence of slots per switch.
Timeline = Sequence[Sequence[TimedSlot]]


def _matching_fault(permutation: Sequence[int], n: int) -> str | None:
    if len(permutation) != n:
        entries = "1 entry" if len(permutation) == 1 else f"{len(permutation)} entries"
        return f"the permutation has {entries} for {n} {'port' if n == 1 else 'ports'}"
    outputs = [output for output in permutation if output != IDLE]
    if outputs and not (min(outputs) >= 0 and max(outputs) < n):
        return f"an output is outside 0..{n - 1}"
    if len(set(outputs)) < len(outputs):
        return f"output {max(outputs, key=outputs.count)} is in more than one circuit"
    return None


def timeline_faults(timeline: Timeline, n: int, delay: float, held: Sequence[Sequence[int] | None]) -> Iterator[str]:
    """Slots that are no matching, overlap, or start while their switch is dark.

    `held` is each switch's permutation at time 0, or None where it may be set up beforehand.
    """
    for switch, (slots, current) in enumerate(zip(timeline, held)):
        free_at = 0.0
        for index, (start, duration, permutation) in enumerate(slots):
            where = f"switch {switch}, slot {index}"
            fault = _matching_fault(permutation, n)
            if fault is not None:
                yield f"{where}: {fault}"
            dark = 0.0 if current is None or tuple(current) == tuple(permutation) else delay
            if not (math.isfinite(start + duration) and start >= 0 and duration >= 0):
                yield f"{where}: its start and duration must be finite and not negative"
            elif start < free_at * (1 - _ROUNDING):
                yield f"{where}: it starts at {start:.6g}, and overlaps the slot that ends at {free_at:.6g}"
            elif start < (free_at + dark) * (1 - _ROUNDING):
                yield f"{where}: it starts at {start:.6g}, but the switch is dark until {free_at + dark:.6g}"
            free_at, current = start + duration, permutation


def cover_faults(timeline: Timeline, demand: Floats, labels: Sequence[object]) -> Iterator[str]:
    """Pairs whose circuits are up for less time than `demand` [n, n] needs. The timeline must be sound."""
    served = np.zeros_like(demand)
    for slots in timeline:
        for slot in slots:
            outputs = np.array(slot.permutation)
            inputs = np.flatnonzero(outputs != IDLE)
            served[inputs, outputs[inputs]] += slot.duration
    for row, column in np.argwhere(served < demand * (1 - _ROUNDING)):
        share = served[row, column] / demand[row, column]
        yield f"{labels[row]} -> {labels[column]} is not covered: its circuits carry {share:.4%} of its demand"


def schedule_faults(schedule: Schedule, demand: Floats) -> list[str]:
    """What is wrong with `schedule` as a cover of `demand` [n, n]. Empty if nothing is."""
    timeline = []
    for slots in schedule.switches:
        clock, timed = 0.0, []
        for slot in slots:
            timed.append(TimedSlot(clock + schedule.delay, slot.duration, slot.permutation))
            clock += schedule.delay + slot.duration
        timeline.append(timed)
    faults = list(timeline_faults(timeline, len(demand), schedule.delay, [None] * len(timeline)))
    if faults:
        return faults
    return list(cover_faults(timeline, demand, range(len(demand))))
