"""The best durations for fixed permutations on fixed switches: a linear program.

It minimises the makespan, subject to every entry being covered; on one switch that is the paper's Eq. 5.
The simplex runs on the dual, whose basis has only a row per slot, and the durations are its multipliers.

It is written by hand because `auto` solves many small programs for one schedule. On those, SciPy's `linprog`
(HiGHS) reaches the same optima, but so much more slowly that all of `auto` would often take over twice as long.
benchmarks/refit.py measures the two side by side, and docs/benchmarks.md has the figures.
"""

import numpy as np

from spectra_torch.arrays import Floats, Ints
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.slots import IDLE

# The price of total time beside the makespan. It keeps the simplex from stalling, and may cost a sliver of
# makespan. Halving or doubling it moved makespans by under 0.01%.
_THRIFT = 1e-4
# That price differs among the slots by up to this share, to break ties between pivots. Not tuned.
_TIE_BREAK = 1e-3
# A shortfall or a pivot below these is taken for rounding. Round figures for demand of at most 1, not tuned.
_TOLERANCE = 1e-10
_LEAST_PIVOT = 1e-9
# Round limits that give up the optimum to bound the time: on the slots, since the work grows as their cube, and on
# the pivots, in case the simplex cycles. Halving or doubling either moved makespans by under 0.01%.
_MOST_SLOTS = 320
_PIVOTS_PER_SLOT = 12
_SPARE_PIVOTS = 50

# The kinds of constraint that can be broken.
_NONE = -1
_NEGATIVE_TIME = 0
_LATE_SWITCH = 1
_SHORT_ENTRY = 2


@kernel
def _slots_by_entry(entries: Ints, count: int) -> tuple[Ints, Ints]:
    """Inverts `entries` [k, n]: each entry e below `count` is in the slots holders[firsts[e]:firsts[e + 1]]."""
    # A counting sort. The counts start two places up, and filling `holders` moves them to where they belong.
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
    """Returns the durations [k] of least makespan for the slots `entries` [k, n] on the switches `switch_of` [k].

    `demand` [entries] must be at most 1. Follow this with `paper.refine`, which covers what rounding or a
    limit left short.
    """
    k = len(entries)
    firsts, holders = _slots_by_entry(entries, len(demand))
    # An entry in one slot only sets that slot's floor. The program is over what is added to the floors.
    floor = np.zeros(k)
    for entry in range(len(demand)):
        if firsts[entry + 1] - firsts[entry] == 1:
            slot = holders[firsts[entry]]
            floor[slot] = max(floor[slot], demand[entry])
    # The entries in several slots that the floors do not cover, and what each lacks.
    shared = np.empty(len(demand), np.int64)
    lack = np.empty(len(demand))
    count = 0
    for entry in range(len(demand)):
        if firsts[entry + 1] - firsts[entry] > 1:
            shared[count], lack[count] = entry, demand[entry]
            for index in range(firsts[entry], firsts[entry + 1]):
                lack[count] -= floor[holders[index]]
            if lack[count] > _TOLERANCE:
                count += 1
    if count == 0 or k > _MOST_SLOTS:
        return floor
    load = np.zeros(switches)
    for slot in range(k):
        load[switch_of[slot]] += floor[slot] + delay

    # Rows 0 to k - 1 belong to the slots, and row k to the makespan.
    inverse = np.zeros((k + 1, k + 1))  # of the basis
    values = np.empty(k + 1)  # of the basic variables
    added = np.zeros(k + 1)  # the multipliers: extra time for each slot, then the makespan
    step = np.empty(k + 1)  # the entering column, in terms of the basis
    excess = np.empty(switches)  # each switch's time past the makespan
    for row in range(k + 1):
        inverse[row, row] = 1.0
    for slot in range(k):
        values[slot] = _THRIFT * (1 + _TIE_BREAK * slot / k)
    values[k] = 1.0
    for _ in range(_PIVOTS_PER_SLOT * k + _SPARE_PIVOTS):
        # The constraint that is broken worst enters the basis. `which` is its slot, switch or entry.
        worst, kind, which = _TOLERANCE, _NONE, 0
        for switch in range(switches):
            excess[switch] = load[switch] - added[k]
        for slot in range(k):
            excess[switch_of[slot]] += added[slot]
            if -added[slot] > worst:
                worst, kind, which = -added[slot], _NEGATIVE_TIME, slot
        for switch in range(switches):
            if excess[switch] > worst:
                worst, kind, which = excess[switch], _LATE_SWITCH, switch
        for candidate in range(count):
            missing, entry = lack[candidate], shared[candidate]
            for index in range(firsts[entry], firsts[entry + 1]):
                missing -= added[holders[index]]
            if missing > worst:
                worst, kind, which = missing, _SHORT_ENTRY, entry
        if kind == _NONE:
            break
        # The ratio test: the row whose value reaches 0 first leaves the basis.
        leaving, nearest = -1, np.inf
        for row in range(k + 1):
            if kind == _NEGATIVE_TIME:
                step[row] = inverse[row, which]
            elif kind == _LATE_SWITCH:
                step[row] = inverse[row, k]
                for slot in range(k):
                    if switch_of[slot] == which:
                        step[row] -= inverse[row, slot]
            else:
                step[row] = 0.0
                for index in range(firsts[which], firsts[which + 1]):
                    step[row] += inverse[row, holders[index]]
            if step[row] > _LEAST_PIVOT and values[row] / step[row] < nearest:
                leaving, nearest = row, values[row] / step[row]
        if leaving < 0:
            break
        # Pivot on that row.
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
        if added[slot] > _TOLERANCE:
            floor[slot] += added[slot]
    return floor
