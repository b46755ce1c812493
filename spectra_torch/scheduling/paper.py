"""Spectra as published: Liang, Qiao, Keslassy and Lin, arXiv:2603.07373, Algorithms 1 to 4."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from spectra_torch.scheduling.model import IDLE, Assignment, Decomposition, Floats, loads

# Algorithm 4 never ends at δ = 0 unless a gap this small, relative to the makespan, counts as closed.
_CLOSED_GAP = 1e-9


def decompose(demand: Floats) -> Decomposition:
    """Algorithm 1: cover `demand` [n, n] with as many permutations as its degree."""
    n = len(demand)
    remaining, uncovered = demand.copy(), demand > 0
    durations, permutations = [], []
    while uncovered.any():
        per_row, per_column = uncovered.sum(axis=1), uncovered.sum(axis=0)
        degree = max(per_row.max(), per_column.max())
        critical = (per_row == degree)[:, None].astype(float) + (per_column == degree)[None, :]
        weights = remaining / demand.max() + (n + 1) * critical * uncovered
        rows, columns = linear_sum_assignment(weights, maximize=True)
        duration = remaining[rows, columns][uncovered[rows, columns]].min()
        remaining[rows, columns] = np.maximum(remaining[rows, columns] - duration, 0)
        uncovered[rows, columns] = False
        durations.append(duration)
        permutations.append(np.where(demand[rows, columns] > 0, columns, IDLE))
    return refine(demand, Decomposition(np.array(durations), np.array(permutations, np.int64).reshape(-1, n)))


def refine(demand: Floats, decomposition: Decomposition) -> Decomposition:
    """Algorithm 2: lengthen each permutation in turn by the most that any of its entries still lacks."""
    durations, permutations = decomposition.durations.copy(), decomposition.permutations
    circuits = [(np.flatnonzero(row != IDLE), row[row != IDLE]) for row in permutations]
    remaining = demand.copy()
    for duration, entries in zip(durations, circuits):
        remaining[entries] -= duration
    for index, entries in enumerate(circuits):
        lack = max(remaining[entries].max(), 0)
        durations[index] += lack
        remaining[entries] -= lack
    return Decomposition(durations, permutations)


def assign(durations: Floats, switches: int, delay: float) -> Assignment:
    """Algorithm 3 (Schedule): longest first, each onto the least loaded switch."""
    assignment: Assignment = [{} for _ in range(switches)]
    load = [0.0] * switches
    times = durations.tolist()
    for index in np.argsort(-durations, kind="stable").tolist():
        lightest = load.index(min(load))
        assignment[lightest][index] = times[index]
        load[lightest] += delay + times[index]
    return assignment


def equalize(assignment: Assignment, delay: float) -> Assignment:
    """Algorithm 4: move part of the heaviest switch's longest slot to the lightest, while that helps."""
    assignment = [dict(slots) for slots in assignment]
    load = loads(assignment, delay)
    while True:
        heaviest, lightest = load.index(max(load)), load.index(min(load))
        moved = (load[heaviest] - load[lightest] - delay) / 2
        if moved <= _CLOSED_GAP * load[heaviest]:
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
