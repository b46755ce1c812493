"""Our simplex against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from spectra_torch.scheduling.auto.refit import refit
from tests.scheduling.strategies import generators


@given(generators, st.integers(2, 6), st.integers(1, 12), st.integers(1, 4))
def test_refit_reaches_the_optimum_of_its_linear_program(rng, n, slots, switches):
    entries = np.array([np.arange(n) * n + rng.permutation(n) for _ in range(slots)])
    holds = np.array([np.isin(range(n * n), row) for row in entries], float).T
    switch_of = rng.integers(switches, size=slots)
    demand = np.where(holds.any(axis=1), rng.random(n * n), 0.0)
    on_switch = (switch_of == np.arange(switches)[:, None]).astype(float)
    constraints = np.block([[-holds, np.zeros((n * n, 1))], [on_switch, -np.ones((switches, 1))]])
    optimum = linprog([0] * slots + [1], constraints, np.append(-demand, -0.05 * on_switch.sum(axis=1))).fun
    durations = refit(demand, entries, switch_of, switches, 0.05)
    assert (holds @ durations >= demand - 1e-8).all()
    assert (on_switch @ (durations + 0.05)).max() == pytest.approx(optimum, rel=1e-3)
