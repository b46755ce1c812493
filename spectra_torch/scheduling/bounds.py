"""Lower bounds on the makespan. A line is a row or a column of the demand."""

import numpy as np

from spectra_torch.scheduling.graph import Graph, graph_of
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.model import Floats, Ints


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


def best_bound(demand: Floats, switches: int, delay: float) -> float:
    """The paper's bounds and our two. docs/algorithms.md has the proofs."""
    graph = graph_of(demand)
    return max(paper_bound(demand, switches, delay), own_bound(graph, switches, delay))


def own_bound(graph: Graph, switches: int, delay: float) -> float:
    n = len(graph.starts) - 1
    weights = np.concatenate([np.bincount(lines, graph.demand, n) for lines in (graph.rows, graph.columns)])
    if not weights.any():
        return 0.0
    present = graph.demand > 0
    counts = np.concatenate([np.bincount(lines, present, n) for lines in (graph.rows, graph.columns)], dtype=float)
    best = _slot_count_bound(graph.rows, graph.columns, graph.demand, counts, weights.max(), switches, delay)
    if switches > 1:
        for line in {int((weights + delay * counts).argmax()), int((counts + weights / weights.max() / 2).argmax())}:
            sizes = graph.demand[(graph.rows == line if line < n else graph.columns == line - n) & present]
            best = max(best, _whole_slot_bound(np.cumsum(np.sort(sizes)), switches, delay))
    return float(best)


@kernel
def _slot_count_bound(
    rows: Ints, columns: Ints, demand: Floats, counts: Floats, heaviest: float, switches: int, delay: float
) -> float:
    """The slots' lengths must serve the heaviest line, and their number the line that needs the most."""
    n, most, largest = len(counts) // 2, float(switches), 0.0
    for count in counts:
        most = max(most, count)
    # `longest` is the makespan less δ, which no slot can outlast.
    low = (heaviest + delay * (most - switches)) / switches
    for size in demand:
        largest = max(largest, size)
    high, needed = largest, np.empty(2 * n)
    for _ in range(48):
        if high <= low:
            break
        longest, most = (low + high) / 2, 0.0
        for line in range(2 * n):
            needed[line] = counts[line]
        for entry in range(len(demand)):
            if demand[entry] > longest:
                for line in (rows[entry], n + columns[entry]):
                    needed[line] += np.ceil(demand[entry] / longest - 1e-9) - 1
        for count in needed:
            most = max(most, count)
        low, high = (low, longest) if heaviest + delay * (most - switches) <= switches * longest else (longest, high)
    return low + delay


@kernel
def _whole_slot_bound(smallest: Floats, switches: int, delay: float) -> float:
    """For one line, whose m smallest entries sum to smallest[m - 1]: slots do not divide evenly among switches."""
    count, best = len(smallest), np.inf
    for splits in range(switches + 1):
        slots = count + splits
        bound = (smallest[-1] + delay * slots) / switches
        # The last case stands for any larger number of splits too, so it keeps only the average.
        for fullest in range(1, switches if splits < switches else 0):
            held = fullest * (slots // switches) + min(fullest, slots % switches)
            whole = min(held - 2 * splits, count)
            bound = max(bound, (delay * held + (smallest[whole - 1] if whole > 0 else 0.0)) / fullest)
        best = min(best, bound)
    return best
