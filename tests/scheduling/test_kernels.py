"""Our solvers against SciPy's."""

import os
import shutil
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment, linprog

from spectra_torch.scheduling.auto.refit import refit
from spectra_torch.scheduling.graph import graph_of
from spectra_torch.scheduling.matching import UNIT, match
from tests.harness import ROOT, finish, start

generators = st.integers(0, 2**32).map(np.random.default_rng)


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


@given(generators, st.integers(2, 6), st.integers(1, 12), st.integers(1, 4))
def test_refit_reaches_the_optimum_of_its_linear_program(rng, n, slots, switches):
    entries = np.array([np.arange(n) * n + rng.permutation(n) for _ in range(slots)])
    holds, switch_of = (
        np.array([np.isin(range(n * n), row) for row in entries]).T * 1.0,
        rng.integers(switches, size=slots),
    )
    demand, on_switch = rng.random(n * n) * holds.any(axis=1), (switch_of == np.arange(switches)[:, None]) * 1.0
    constraints = np.block([[-holds, np.zeros((n * n, 1))], [on_switch, -np.ones((switches, 1))]])
    optimum = linprog([0] * slots + [1], constraints, np.append(-demand, -0.05 * on_switch.sum(axis=1))).fun
    durations = refit(demand, entries, switch_of, switches, 0.05)
    assert (holds @ durations >= demand - 1e-8).all()
    assert (on_switch @ (durations + 0.05)).max() == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_works(tmp_path, has_home):
    shutil.copytree(ROOT / "spectra_torch", tmp_path / "spectra_torch", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache folder stops even root from writing there.
    (tmp_path / "spectra_torch/scheduling/__pycache__").touch()
    home = tmp_path / "home" if has_home else os.devnull
    code = "import spectra_torch as s; print(s.__file__, s.lower_bound([[2.0]], 1, 1))"
    env = {"HOME": str(home), "XDG_CACHE_HOME": f"{home}/cache", "NUMBA_CACHE_DIR": ""}
    assert finish(start([sys.executable, "-c", code], env, cwd=tmp_path)).stdout.split() == [
        str(tmp_path / "spectra_torch/__init__.py"),
        "3.0",
    ]
    assert bool(list(tmp_path.rglob("*.nbi"))) == has_home


def test_nothing_is_compiled_after_the_warm_up():
    code = """
import numba, numpy as np
from spectra_torch.scheduling.api import lower_bound, schedule, warm_up
from tests.scheduling.strategies import KINDS, _shaped
warm_up()
numba.core.dispatcher.Dispatcher.compile = lambda self, types: print("compiled", self, types)
for seed, kind in enumerate(KINDS * 5):
    demand = np.asfortranarray(_shaped(kind, 1 + seed, np.random.default_rng(seed)))
    for method in ("spectra", "eclipse", "round-robin"):
        schedule(demand, 1 + seed % 4, seed % 2, start=schedule(demand.T, 3, 0.01, method))
    lower_bound(demand, 3, 0)
print("done")
"""
    assert finish(start([sys.executable, "-c", code], cwd=ROOT)).stdout == "done\n"
