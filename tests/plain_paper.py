"""The paper's algorithm written plainly on SciPy: the yardstick for speed, and a check on faithfulness."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from spectra_torch.arrays import Floats
from spectra_torch.scheduling.paper import assign, equalize
from spectra_torch.scheduling.slots import loads


def plain_makespan(demand: Floats, switches: int, delay: float) -> float:
    n, largest = len(demand), demand.max()
    remaining, uncovered = demand.copy(), demand > 0
    durations, circuits = [], []
    while uncovered.any():
        per_row, per_column = uncovered.sum(axis=1), uncovered.sum(axis=0)
        degree = max(per_row.max(), per_column.max())
        critical = (per_row == degree)[:, None].astype(float) + (per_column == degree)[None, :]
        matched = linear_sum_assignment(remaining / largest + (n + 1) * critical * uncovered, maximize=True)
        durations.append(remaining[matched][uncovered[matched]].min())
        remaining[matched] = np.maximum(remaining[matched] - durations[-1], 0)
        uncovered[matched] = False
        circuits.append(matched)
    remaining = demand.copy()
    for duration, matched in zip(durations, circuits):
        remaining[matched] -= duration
    for index, matched in enumerate(circuits):
        lack = max(remaining[matched].max(), 0)
        durations[index] += lack
        remaining[matched] -= lack
    return max(loads(equalize(assign(np.array(durations), switches, delay), delay), delay))
