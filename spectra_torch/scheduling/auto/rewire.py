"""Moves the circuits that a cover does not need to where a later refit can use them."""

import numpy as np

from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.matching import UNIT, match
from spectra_torch.scheduling.model import IDLE, Floats, Ints


@kernel
def rewire(
    starts: Ints, rows: Ints, columns: Ints, demand: Floats, durations: Floats, entries: Ints, refill: bool
) -> None:
    """From the last slot to the first, frees the ports whose entries are covered without it.

    With `refill`, free ports then go to the entries with the least to spare. `entries` is changed in place.
    """
    n = len(starts) - 1
    spare, holders = np.empty(len(demand)), np.zeros(len(demand), np.int64)
    for entry in range(len(demand)):
        spare[entry] = -demand[entry]
    for slot in range(len(entries)):
        for entry in entries[slot]:
            if entry != IDLE:
                spare[entry] += durations[slot]
                holders[entry] += 1
    weights, prices, matched = np.empty(len(demand), np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    busy = np.empty(2 * n, np.int64)
    for slot in range(len(entries) - 1, -1, -1):
        duration, free_rows = durations[slot], n
        for port in range(n):
            busy[port] = busy[n + port] = prices[port] = 0
        for row, entry in enumerate(entries[slot]):
            if entry == IDLE:
                continue
            if holders[entry] == 1 or spare[entry] < duration:
                busy[row] = busy[n + columns[entry]] = 1
                free_rows -= 1
            else:
                spare[entry] -= duration
                holders[entry] -= 1
                entries[slot, row] = IDLE
        if not refill or free_rows == 0:
            continue
        for entry in range(len(demand)):
            weights[entry] = 0
            if demand[entry] > 0 and not (busy[rows[entry]] or busy[n + columns[entry]]):
                tightness = duration / (duration + 20 * max(spare[entry], 0.0) + 1e-300)
                weights[entry] = 1 + int(UNIT * tightness * tightness)
        match(starts, columns, weights, prices, matched)
        for row, found in enumerate(matched):
            if found != IDLE and weights[found] > 0:
                entries[slot, row] = found
                spare[found] += duration
                holders[found] += 1
