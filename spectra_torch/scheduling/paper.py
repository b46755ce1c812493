"""Spectra as published: Liang, Qiao, Keslassy and Lin, arXiv:2603.07373, Algorithms 1 to 4."""

import numpy as np

from spectra_torch.arrays import ROUNDING, Floats, Ints
from spectra_torch.scheduling.graph import Cover, Graph, graph_of, permutations_of
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.matching import UNIT, match
from spectra_torch.scheduling.slots import IDLE, Assignment, Schedule, loads, to_schedule


def decompose(graph: Graph) -> Cover:
    """Returns a cover with as many permutations as the demand's degree (Algorithm 1, Decompose)."""
    durations, entries = _peel(graph.starts, graph.rows, graph.columns, graph.demand)
    return refine(graph, Cover(durations, entries))


@kernel
def _peel(starts: Ints, rows: Ints, columns: Ints, demand: Floats) -> tuple[Floats, Ints]:
    """Returns durations [degree] and entries [degree, n] for a Graph's arrays (Algorithm 1, lines 2 to 10)."""
    n = len(starts) - 1
    remaining = demand.copy()
    uncovered = np.zeros(len(demand), np.bool_)  # positive, and in no slot yet
    counts = np.zeros(2 * n, np.int64)  # of uncovered entries, in each row and then each column
    largest, degree = 0.0, 0
    for entry in range(len(demand)):
        if demand[entry] > 0:
            uncovered[entry] = True
            largest = max(largest, demand[entry])
            for line in (rows[entry], n + columns[entry]):
                counts[line] += 1
                degree = max(degree, counts[line])
    # A critical line has the most uncovered entries. A bonus that outweighs any matching's demand makes the
    # matching take one of them, which turns the paper's node-coverage constraint into plain weights.
    bonus = np.zeros(2 * n, np.int64)
    weights = np.empty(len(demand), np.int64)
    prices = np.zeros(n, np.int64)
    durations = np.empty(degree)
    entries = np.empty((degree, n), np.int64)
    for slot in range(degree):
        more_are_critical = False
        for line in range(2 * n):
            if counts[line] == degree - slot and bonus[line] == 0:
                bonus[line] = (n + 1) * UNIT
                more_are_critical = True
                if line >= n:
                    prices[line - n] += bonus[line]
        if more_are_critical:
            for entry in range(len(demand)):
                extra = bonus[rows[entry]] + bonus[n + columns[entry]]
                weights[entry] = int(remaining[entry] / largest * UNIT) + (extra if uncovered[entry] else 0)
        matched = entries[slot]
        match(starts, columns, weights, prices, matched)
        # Line 5 takes the minimum over the whole permutation, which is 0 on sparse demand.
        durations[slot] = largest
        for entry in matched:
            if entry != IDLE and uncovered[entry]:
                durations[slot] = min(durations[slot], remaining[entry])
        for row in range(n):
            entry = matched[row]
            if entry == IDLE or demand[entry] == 0:
                matched[row] = IDLE
                continue
            remaining[entry] = max(remaining[entry] - durations[slot], 0.0)
            weights[entry] = int(remaining[entry] / largest * UNIT)
            if uncovered[entry]:
                counts[row] -= 1
                counts[n + columns[entry]] -= 1
                uncovered[entry] = False
    return durations, entries


def refine(graph: Graph, cover: Cover) -> Cover:
    """Returns `cover` with each permutation in turn lengthened by the most that its entries lack (Algorithm 2)."""
    return Cover(_refine(graph.demand, cover.durations, cover.entries), cover.entries)


@kernel
def _refine(demand: Floats, durations: Floats, entries: Ints) -> Floats:
    """Returns the new durations [k], for `demand` [entries], `durations` [k] and `entries` [k, n]."""
    remaining, refined = demand.copy(), durations.copy()
    for slot in range(len(entries)):
        for entry in entries[slot]:
            if entry != IDLE:
                remaining[entry] -= durations[slot]
    for slot in range(len(entries)):
        lack = 0.0
        for entry in entries[slot]:
            if entry != IDLE:
                lack = max(lack, remaining[entry])
        refined[slot] += lack
        for entry in entries[slot]:
            if entry != IDLE:
                remaining[entry] -= lack
    return refined


def assign(durations: Floats, switches: int, delay: float) -> Assignment:
    """Returns the slots of `durations` [k], put longest first on the least loaded switch (Algorithm 3, Schedule)."""
    assignment: Assignment = [{} for _ in range(switches)]
    load = [0.0] * switches
    times = durations.tolist()
    for index in np.argsort(-durations, kind="stable").tolist():
        lightest = load.index(min(load))
        assignment[lightest][index] = times[index]
        load[lightest] += delay + times[index]
    return assignment


def equalize(assignment: Assignment, delay: float) -> Assignment:
    """Returns `assignment` with parts of the heaviest switch's longest slots moved to the lightest (Algorithm 4)."""
    assignment = [dict(slots) for slots in assignment]
    load = loads(assignment, delay)
    while True:
        heaviest, lightest = load.index(max(load)), load.index(min(load))
        moved = (load[heaviest] - load[lightest] - delay) / 2
        if moved <= ROUNDING * load[heaviest]:  # at δ = 0 the paper's loop would never end
            return assignment
        source, target = assignment[heaviest], assignment[lightest]
        longest = max(source, key=source.__getitem__)
        if source[longest] <= moved:
            return assignment
        source[longest] -= moved
        load[heaviest] -= moved
        # A switch that has this permutation already just holds it for longer.
        load[lightest] += moved if longest in target else moved + delay
        target[longest] = target.get(longest, 0.0) + moved


def spectra(demand: Floats, switches: int, delay: float, *, equalized: bool = True) -> Schedule:
    """Returns the paper's schedule of `demand` [n, n]: Decompose, Schedule and, if `equalized`, Equalize."""
    graph = graph_of(demand)
    return onto_switches(graph, decompose(graph), switches, delay, equalized=equalized)


def onto_switches(graph: Graph, cover: Cover, switches: int, delay: float, *, equalized: bool = True) -> Schedule:
    """Returns the schedule that Algorithms 3 and 4 make of any cover of `graph`."""
    assignment = assign(cover.durations, switches, delay)
    if equalized:
        assignment = equalize(assignment, delay)
    return to_schedule(assignment, permutations_of(graph, cover.entries), delay)
