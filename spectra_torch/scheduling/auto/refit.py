"""The best durations for fixed permutations on fixed switches: a linear program.

It minimises the makespan, subject to every entry being covered; on one switch that is the paper's Eq. 5.
The simplex runs on the dual, whose basis has only a row per slot, and the durations are its multipliers.
"""

import numpy as np

from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.model import IDLE, Floats, Ints

# The price of total time beside the makespan. It also keeps the simplex from stalling.
_THRIFT = 1e-4
_TOLERANCE = 1e-10
_MOST_SLOTS = 320  # the work grows as their cube


@kernel
def _slots_by_entry(entries: Ints, count: int) -> tuple[Ints, Ints]:
    """Entry e is in the slots holders[firsts[e]:firsts[e + 1]]."""
    firsts = np.zeros(count + 2, np.int64)
    for slot in range(len(entries)):
        for entry in entries[slot]:
            if entry != IDLE:
                firsts[entry + 2] += 1
    for entry in range(count):
        firsts[entry + 2] += firsts[entry + 1]
    holders = np.empty(firsts[count + 1], np.int64)
    for slot in range(len(entries)):
        for entry in entries[slot]:
            if entry != IDLE:
                holders[firsts[entry + 1]] = slot
                firsts[entry + 1] += 1
    return firsts, holders


@kernel
def refit(demand: Floats, entries: Ints, switch_of: Ints, switches: int, delay: float) -> Floats:
    """Durations [k]. Demand is at most 1. Follow it with refine, which covers what rounding or a limit left."""
    k = len(entries)
    firsts, holders = _slots_by_entry(entries, len(demand))
    # An entry in one slot only sets that slot's floor. The program is over what is added to the floors.
    floor = np.zeros(k)
    for entry in range(len(demand)):
        if firsts[entry + 1] - firsts[entry] == 1:
            floor[holders[firsts[entry]]] = max(floor[holders[firsts[entry]]], demand[entry])
    shared, lack, count = np.empty(len(demand), np.int64), np.empty(len(demand)), 0
    for entry in range(len(demand)):
        if firsts[entry + 1] - firsts[entry] > 1:
            shared[count], lack[count] = entry, demand[entry]
            for index in range(firsts[entry], firsts[entry + 1]):
                lack[count] -= floor[holders[index]]
            count += lack[count] > _TOLERANCE
    if count == 0 or k > _MOST_SLOTS:
        return floor
    load = np.zeros(switches)
    for slot in range(k):
        load[switch_of[slot]] += floor[slot] + delay

    # Row k belongs to the makespan. `added` holds the multipliers: extra time per slot, then the makespan.
    inverse, values, added, step = np.zeros((k + 1, k + 1)), np.empty(k + 1), np.zeros(k + 1), np.empty(k + 1)
    for row in range(k + 1):
        inverse[row, row], values[row] = 1.0, _THRIFT * (1 + 1e-3 * row / k) if row < k else 1.0
    excess = np.empty(switches)
    for _ in range(12 * k + 50):
        # The constraint that is broken worst enters the basis: a negative time, a switch, or an entry.
        worst, kind, which = _TOLERANCE, -1, 0
        for switch in range(switches):
            excess[switch] = load[switch] - added[k]
        for slot in range(k):
            excess[switch_of[slot]] += added[slot]
            if -added[slot] > worst:
                worst, kind, which = -added[slot], 0, slot
        for switch in range(switches):
            if excess[switch] > worst:
                worst, kind, which = excess[switch], 1, switch
        for candidate in range(count):
            missing, entry = lack[candidate], shared[candidate]
            for index in range(firsts[entry], firsts[entry + 1]):
                missing -= added[holders[index]]
            if missing > worst:
                worst, kind, which = missing, 2, entry
        if kind < 0:
            break
        leaving, nearest = -1, np.inf
        for row in range(k + 1):
            if kind == 0:
                step[row] = inverse[row, which]
            elif kind == 1:
                step[row] = inverse[row, k]
                for slot in range(k):
                    step[row] -= inverse[row, slot] if switch_of[slot] == which else 0.0
            else:
                step[row] = 0.0
                for index in range(firsts[which], firsts[which + 1]):
                    step[row] += inverse[row, holders[index]]
            if step[row] > 1e-9 and values[row] / step[row] < nearest:
                leaving, nearest = row, values[row] / step[row]
        if leaving < 0:
            break
        pivot = inverse[leaving]
        for column in range(k + 1):
            pivot[column] /= step[leaving]
            added[column] += worst * pivot[column]
        for row in range(k + 1):
            if row != leaving and step[row] != 0:
                factor, target = step[row], inverse[row]
                values[row] = max(values[row] - factor * nearest, 0.0)
                for column in range(k + 1):
                    target[column] -= factor * pivot[column]
        values[leaving] = nearest
    for slot in range(k):
        floor[slot] += added[slot] if added[slot] > _TOLERANCE else 0.0
    return floor
