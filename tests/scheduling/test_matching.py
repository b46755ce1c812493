"""Our matching against SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from spectra_torch.scheduling.graph import graph_of
from spectra_torch.scheduling.matching import UNIT, match
from tests.scheduling.strategies import generators


@given(generators, st.integers(1, 40), st.sampled_from([0.03, 0.2, 1.0]), st.sampled_from([3, UNIT, UNIT << 13]))
def test_matchings_are_optimal_whatever_the_prices_left_by_the_last(rng, n, density, largest):
    graph = graph_of((rng.random((n, n)) < density) * 1.0)
    prices, entries = np.zeros(n, np.int64), np.empty(n, np.int64)
    for _ in range(4):
        weights, square = rng.integers(0, largest, len(graph.rows)), np.zeros((n, n), np.int64)
        square[graph.rows, graph.columns] = weights
        match(graph.starts, graph.columns, weights, prices, entries)
        chosen = entries[entries >= 0]
        assert graph.rows[chosen].tolist() == np.flatnonzero(entries >= 0).tolist()
        assert len(set(graph.columns[chosen])) == len(chosen)
        assert weights[chosen].sum() == square[linear_sum_assignment(square, maximize=True)].sum()
