"""When kernels are compiled, and where they are kept."""

import os
import shutil
import sys

import pytest

from tests.harness import ROOT, finish, start_cold


@pytest.mark.slow
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_works(tmp_path, has_home):
    shutil.copytree(ROOT / "spectra_torch", tmp_path / "spectra_torch", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache folder stops even root from writing there.
    (tmp_path / "spectra_torch/scheduling/__pycache__").touch()
    home = tmp_path / "home" if has_home else os.devnull
    code = "import spectra_torch as s; print(s.__file__, s.lower_bound([[2.0]], 1, 1))"
    env = {"HOME": str(home), "XDG_CACHE_HOME": f"{home}/cache", "NUMBA_CACHE_DIR": ""}
    assert finish(start_cold([sys.executable, "-c", code], env, cwd=tmp_path)).stdout.split() == [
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
    assert finish(start_cold([sys.executable, "-c", code], cwd=ROOT)).stdout == "done\n"


@pytest.mark.slow
def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    command = [sys.executable, "-c", "import spectra_torch as s; s.lower_bound([[2.0]], 1, 1)"]
    first, second = (finish(start_cold(command, {"NUMBA_CACHE_DIR": str(tmp_path)})).stderr for _ in range(2))
    assert (first.count("spectra: compiling"), second) == (1, "")
