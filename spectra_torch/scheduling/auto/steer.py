"""A decomposition steered by the lower bound, which splits an entry wherever that pays.

The time left is at least any line's demand plus δ for each of its entries, and at least δ for each entry
of the fullest line. Each slot is the matching and the length that lower a soft form of both the fastest.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spectra_torch.scheduling.graph import Cover, Graph
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.matching import UNIT, match
from spectra_torch.scheduling.model import IDLE, Floats, Ints

_COUNT_SHARPNESS = 2.5


class Style(NamedTuple):
    sharpness: float  # of the soft maximum of the lines' costs
    shared: float  # the part of δ that is charged to the fullest line, and not to each line for itself
    trials: int = 3  # matchings tried for each slot


def steer(graph: Graph, delay: float, style: Style, batch: int) -> Iterator[Cover]:
    """Slots in batches of `batch`, so that a caller can give up in between. All of them cover the demand."""
    left, n = graph.demand.copy(), len(graph.starts) - 1
    own, shared = delay * (1 - style.shared), delay * style.shared
    while left.any():
        durations, entries = np.empty(batch), np.empty((batch, n), np.int64)
        count = _steer(*graph[:3], left, own, shared, style.sharpness, style.trials, durations, entries)
        yield Cover(durations[:count], entries[:count])


@kernel
def _steer(
    starts: Ints,
    rows: Ints,
    columns: Ints,
    left: Floats,
    own_delay: float,
    shared_delay: float,
    sharpness: float,
    trials: int,
    durations: Floats,
    entries: Ints,
) -> int:
    n, gamma = len(starts) - 1, _COUNT_SHARPNESS
    cost, count, largest = np.empty(2 * n), np.empty(2 * n), np.empty(2 * n)
    urgency, crowding = np.empty(2 * n), np.empty(2 * n)
    relief, weights = np.empty(len(left)), np.empty(len(left), np.int64)
    prices, matched = np.zeros(n, np.int64), np.empty(n, np.int64)
    for slot in range(len(durations)):
        for line in range(2 * n):
            cost[line] = count[line] = largest[line] = 0.0
        for entry in range(len(left)):
            if left[entry] > 0:
                for line in (rows[entry], n + columns[entry]):
                    cost[line] += left[entry] + own_delay
                    count[line] += 1
                    largest[line] = max(largest[line], left[entry])
        worst = _largest(cost)
        if worst == 0:
            return slot
        rate = sharpness / (worst + 1e-9 * shared_delay)
        _soften(cost, rate, urgency)
        _soften(count, gamma, crowding)
        for entry in range(len(left)):  # if the slot finishes it
            relief[entry] = -math.expm1(-rate * (left[entry] + own_delay)) if left[entry] > 0 else 0.0
        one_fewer = -math.expm1(-gamma) * shared_delay * rate / gamma

        best_score, last_length = -np.inf, -1.0
        for trial in range(trials):
            length = _weighted_quantile(largest, urgency, (trial + 0.5) / trials)
            if length == last_length:
                continue
            last_length, partial = length, -math.expm1(-rate * length)
            scale = UNIT / (one_fewer - math.expm1(-rate * (length + own_delay)))
            for entry in range(len(left)):
                row, column = rows[entry], n + columns[entry]
                gain = (urgency[row] + urgency[column]) * (relief[entry] if left[entry] <= length else partial)
                gain += (crowding[row] + crowding[column]) * one_fewer if left[entry] <= length else 0.0
                # Never 0 for an entry with demand, so that lines with time to spare ride along.
                weights[entry] = int(gain * scale) + 1 if left[entry] > 0 else 0
            match(starts, columns, weights, prices, matched)
            for candidate in matched:
                if candidate == IDLE or left[candidate] == 0:
                    continue
                length = left[candidate]
                finished = unfinished = thinned = 0.0
                for row in range(n):
                    entry = matched[row]
                    if entry != IDLE and left[entry] > length:
                        unfinished += urgency[row] + urgency[n + columns[entry]]
                    elif entry != IDLE and left[entry] > 0:
                        finished += (urgency[row] + urgency[n + columns[entry]]) * relief[entry]
                        thinned += crowding[row] + crowding[n + columns[entry]]
                fall = -math.log1p(-min(finished - unfinished * math.expm1(-rate * length), 1 - 1e-16)) / rate
                fall -= math.log1p(thinned * math.expm1(-gamma)) / gamma * shared_delay
                score = fall / (length + own_delay + shared_delay)
                if score > best_score:
                    best_score, durations[slot] = score, length
                    for row in range(n):
                        entries[slot, row] = matched[row] if matched[row] != IDLE and left[matched[row]] > 0 else IDLE
        for entry in entries[slot]:
            if entry != IDLE:
                left[entry] = max(left[entry] - durations[slot], 0.0)
    return len(durations)


@kernel
def _largest(values: Floats) -> float:
    found = 0.0
    for value in values:
        found = max(found, value)
    return found


@kernel
def _soften(values: Floats, rate: float, shares: Floats) -> None:
    """Each positive value's share in the soft maximum."""
    peak, total = _largest(values), 0.0
    for index, value in enumerate(values):
        shares[index] = math.exp(rate * (value - peak)) if value > 0 else 0.0
        total += shares[index]
    for index in range(len(values)):
        shares[index] /= total


@kernel
def _weighted_quantile(values: Floats, weights: Floats, below: float) -> float:
    """The smallest positive value with at least `below` weight at or under it, to within a bisection."""
    low = high = 0.0
    for value in values:
        high = max(high, value)
    for _ in range(12):
        middle, weight, nearest = (low + high) / 2, 0.0, 0.0
        for index in range(len(values)):
            if values[index] <= middle:
                weight += weights[index]
                nearest = max(nearest, values[index])
        low, high = (low, nearest) if weight >= below and nearest > 0 else (middle, high)
        if high <= low:
            break
    return high
