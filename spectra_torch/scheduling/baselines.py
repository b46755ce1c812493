"""What the paper compares itself with, and a schedule that ignores the shape of the demand."""

from bisect import bisect_left

import numpy as np

from spectra_torch.scheduling import paper
from spectra_torch.scheduling.auto.pack import pack
from spectra_torch.scheduling.graph import Cover, Graph, graph_of
from spectra_torch.scheduling.matching import UNIT, match
from spectra_torch.scheduling.model import IDLE, Assignment, Floats, Ints, Schedule, loads, to_schedule


def eclipse(demand: Floats, switches: int, delay: float) -> Schedule:
    """Eclipse's greedy decomposition in place of Decompose, then the paper's Schedule and Equalize."""
    graph, n = graph_of(demand), len(demand)
    left, prices = graph.demand.copy(), np.zeros(n, np.int64)
    durations, slots = [], []
    while left.any():
        duration, entries = _most_useful_slot(graph._replace(demand=left), delay, prices)
        served = entries[entries != IDLE]
        left[served] = np.maximum(left[served] - duration, 0)
        durations.append(duration)
        slots.append(entries)
    cover = Cover(np.array(durations), np.array(slots, np.int64).reshape(-1, n))
    return paper.onto_switches(graph, cover, switches, delay)


def _most_useful_slot(graph: Graph, delay: float, prices: Ints) -> tuple[float, Ints]:
    """Bisects the sorted entries for a length at which demand served per unit of time peaks."""
    lengths = np.unique(graph.demand[graph.demand > 0])

    def slot(index: int) -> tuple[float, Ints]:
        served, entries = np.minimum(graph.demand, lengths[index]), np.empty_like(prices)
        match(graph.starts, graph.columns, np.ceil(served / lengths[index] * UNIT).astype(np.int64), prices, entries)
        entries[served[entries] == 0] = IDLE
        return served[entries[entries != IDLE]].sum() / (lengths[index] + delay), entries

    peak = bisect_left(range(len(lengths) - 1), True, key=lambda index: slot(index)[0] > slot(index + 1)[0])
    entries = slot(peak)[1]
    # At least one entry must end, or the loop might not.
    return max(lengths[peak], graph.demand[entries[entries != IDLE]].min()), entries


def less_style(demand: Floats, switches: int, delay: float) -> Schedule:
    """Splits the demand into a sparse part for each switch, and decomposes each part on its own."""
    left, parts = demand, []
    for shares in range(switches, 0, -1):
        part = _sparse_share(left, shares) if shares > 1 and left.any() else left
        parts.append(paper.spectra(part, 1, delay).switches[0])
        left = left - part
    return Schedule(tuple(parts), delay)


def _sparse_share(demand: Floats, shares: int) -> Floats:
    """A vertex of {0 <= X <= demand, with 1/shares of every line's sum}. Most of its entries are 0 or whole."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    rows, columns = np.nonzero(demand)
    sizes, each = demand[rows, columns] / demand.max(), np.arange(len(rows))
    lines = csr_array((np.ones(2 * len(rows)), (np.append(rows, len(demand) + columns), np.append(each, each))))
    bounds = np.column_stack([np.zeros(len(rows)), sizes])
    solved = linprog(np.zeros(len(rows)), A_eq=lines, b_eq=lines @ sizes / shares, bounds=bounds, method="highs-ds")
    fraction = np.clip(solved.x / np.maximum(sizes, 1e-300), 0, 1).round(9) if solved.success else 1 / shares
    part = np.zeros_like(demand)
    part[rows, columns] = demand[rows, columns] * fraction
    return part


def _turns(demand: Floats, switches: int, delay: float) -> tuple[Ints, Assignment]:
    shifts = np.arange(0 if demand.diagonal().any() else 1, len(demand) if demand.any() else 0)
    assignment: Assignment = [{} for _ in range(switches)]
    if len(shifts):
        pieces = pack(np.full(len(shifts), demand.max()), switches, delay, most_tries=1)
        for shift, switch, piece in zip(*(column.tolist() for column in pieces)):
            assignment[switch][shift] = piece
    return shifts, assignment


def round_robin(demand: Floats, switches: int, delay: float) -> Schedule:
    """Every cyclic shift in turn, each for as long as the largest entry. The identity only if it is needed."""
    shifts, assignment = _turns(demand, switches, delay)
    return to_schedule(assignment, (shifts[:, None] + np.arange(len(demand))) % len(demand), delay)


def round_robin_makespan(demand: Floats, switches: int, delay: float) -> float:
    return max(loads(_turns(demand, switches, delay)[1], delay))
