"""Demand as the kernels see it: a list of entries, row by row."""

from typing import NamedTuple

import numpy as np

from spectra_torch.scheduling.model import IDLE, Floats, Ints

_DENSE_FROM = 0.35


class Graph(NamedTuple):
    """Row i has the entries starts[i]:starts[i + 1]. Dense demand lists all n² of them, zeros included."""

    starts: Ints  # [n + 1]
    rows: Ints  # [entries]
    columns: Ints  # [entries]
    demand: Floats  # [entries]


class Cover(NamedTuple):
    """k weighted permutations of a Graph, not yet on switches."""

    durations: Floats  # [k]
    entries: Ints  # [k, n]: the entry that each row serves, or IDLE


def graph_of(demand: Floats) -> Graph:
    n = len(demand)
    flat = np.flatnonzero(demand.ravel() > 0)
    if len(flat) > _DENSE_FROM * n * n:
        flat = np.arange(n * n)
    rows = flat // n
    return Graph(np.searchsorted(rows, np.arange(n + 1)), rows, flat - rows * n, demand.ravel()[flat])


def permutations_of(graph: Graph, entries: Ints) -> Ints:
    return np.where(entries == IDLE, IDLE, graph.columns[entries])


def entries_of(graph: Graph, permutations: Ints) -> Ints:
    """The inverse of `permutations_of`. A circuit with no demand becomes IDLE."""
    n = len(graph.starts) - 1
    found = flat = np.arange(n) * n + np.maximum(permutations, 0)
    present = permutations != IDLE
    if len(graph.demand) < n * n:
        listed = graph.rows * n + graph.columns
        found = np.minimum(np.searchsorted(listed, flat), len(listed) - 1)
        present &= listed[found] == flat
    return np.where(present & (graph.demand[found] > 0), found, IDLE)


def degree_of(graph: Graph) -> int:
    present = graph.demand > 0
    return int(max(np.bincount(lines[present], minlength=1).max() for lines in (graph.rows, graph.columns)))
