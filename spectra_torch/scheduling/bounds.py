"""Lower bounds on the makespan. A line is a row or a column of the demand."""

import numpy as np

from spectra_torch.scheduling.model import Floats


def paper_bound(demand: Floats, switches: int, delay: float) -> float:
    """The larger of the paper's Theorems 1 and 2, over all lines that are not empty."""
    best = 0.0
    for lines in (demand, demand.T):
        weight, degree = lines.sum(axis=1), np.count_nonzero(lines, axis=1)
        theorem_1 = (weight + delay * np.maximum(degree, switches)) / switches
        best = max(best, theorem_1[degree > 0].max(initial=0.0))
        if (degree == switches).any():
            best = max(best, _theorem_2(lines[degree == switches], switches, delay))
    return float(best)


def _theorem_2(lines: Floats, s: int, delay: float) -> float:
    """For lines with exactly s entries: the best case over m, the number of reconfigurations."""
    largest = np.zeros((len(lines), s + 1))
    largest[:, :s] = -np.sort(-lines, axis=1)[:, :s]
    # The paper lets m reach s², but from m = s on the term only grows.
    by_m = np.maximum(largest, (lines.sum(axis=1)[:, None] + delay * np.arange(s + 1)) / s)
    by_m[:, 1] = np.maximum(by_m[:, 1], largest[:, s - 1] + delay)
    return delay + by_m.min(axis=1).max()
