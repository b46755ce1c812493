"""The simplex in auto/refit.py beside SciPy's `linprog` (HiGHS), on the linear programs that `auto` gives it.

HiGHS is timed on the program after refit's own reduction, and building its matrices is not counted.
Seeds are fresh unless one is given as the argument.
"""

import sys
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from numpy.random import Generator
from scipy.optimize import linprog
from scipy.sparse import bmat, csr_array

from benchmarks.heavy_tail import heavy
from benchmarks.scheduler import FABRICS, Workload, seconds
from benchmarks.targets import Targets
from spectra_torch import schedule
from spectra_torch.arrays import Floats, Ints
from spectra_torch.scheduling import workloads
from spectra_torch.scheduling.api import warm_up
from spectra_torch.scheduling.auto import search
from spectra_torch.scheduling.auto.refit import refit
from spectra_torch.scheduling.slots import IDLE

# HiGHS's default of 1e-7 would blur the comparison of the optima.
HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Program(NamedTuple):
    """The arguments of one call of `refit`."""

    demand: Floats  # [entries]
    entries: Ints  # [k, n]
    switch_of: Ints  # [k]
    switches: int
    delay: float


class Comparison(NamedTuple):
    refit_s: float
    highs_s: float
    gap: float  # between the two makespans, as a share of HiGHS's
    shortfall: float  # the most demand that refit leaves uncovered in any entry


def programs_of(demand: Floats, switches: int, delay: float) -> list[Program]:
    """Every program that `auto` solves on its way to a schedule of `demand` [n, n]."""
    with mock.patch.object(search, "refit", wraps=refit) as recorder:
        schedule(demand, switches, delay)
    return [Program(*call.args) for call in recorder.call_args_list]


def compare(program: Program) -> Comparison | None:
    """Solves `program` both ways. None if the reduction alone solves it, so that it needs no solver."""
    k = len(program.entries)
    slots, rows = np.nonzero(program.entries != IDLE)
    served = program.entries[slots, rows]
    holds = csr_array((np.ones(len(slots)), (served, slots)), shape=(len(program.demand), k))
    on_switch = csr_array((np.ones(k), (program.switch_of, np.arange(k))), shape=(program.switches, k))

    # The reduction: an entry in one slot is only a floor on that slot, and entries that the floors cover drop out.
    alone = np.bincount(served)[served] == 1
    floor = np.zeros(k)
    np.maximum.at(floor, slots[alone], program.demand[served[alone]])
    lacking = np.flatnonzero(holds @ floor < program.demand)
    if len(lacking) == 0:
        return None

    # The variables are the k durations and then the makespan.
    cost = np.append(np.zeros(k), 1)
    constraints = bmat([[-holds[lacking], None], [on_switch, csr_array(-np.ones((program.switches, 1)))]])
    limits = np.append(-program.demand[lacking], -program.delay * on_switch.sum(axis=1))
    bounds = np.column_stack([np.append(floor, 0), np.full(k + 1, np.inf)])
    highs = partial(linprog, cost, constraints, limits, bounds=bounds, method="highs", options=HIGHS_OPTIONS)
    solved = highs()
    assert solved.success, solved.message

    durations = refit(*program)
    makespan = (on_switch @ (durations + program.delay)).max()
    return Comparison(
        refit_s=seconds(partial(refit, *program)),
        highs_s=seconds(highs),
        gap=abs(makespan / solved.fun - 1),
        shortfall=(program.demand - holds @ durations).max(),
    )


def measure(targets: Targets, name: str, workload: Workload, rng: Generator) -> None:
    auto_s = 0.0
    comparisons = []
    for switches, delay in FABRICS:
        demand = workload(rng)
        auto_s += seconds(partial(schedule, demand, switches, delay))
        for program in programs_of(demand, switches, delay):
            comparison = compare(program)
            if comparison is not None:
                comparisons.append(comparison)
    targets.note(f"{name}: programs that need a solver, per schedule", len(comparisons) / len(FABRICS))
    if not comparisons:
        return
    refit_s = sum(each.refit_s for each in comparisons)
    highs_s = sum(each.highs_s for each in comparisons)
    targets.at_most(f"{name}: largest gap between the optima", max(each.gap for each in comparisons), 1e-3)
    targets.at_most(f"{name}: most demand left uncovered", max(each.shortfall for each in comparisons), 1e-8)
    targets.at_least(f"{name}: refit, times as fast as HiGHS", highs_s / refit_s, 2)
    targets.note(f"{name}: auto's time with HiGHS / with refit, estimated", (auto_s - refit_s + highs_s) / auto_s)


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else int(np.random.default_rng().integers(1 << 30))
    print(f"seed {seed}")
    results = Targets()
    warm_up()
    for model in (workloads.benchmark, workloads.gpt, workloads.moe, heavy):
        measure(results, model.__name__, model, np.random.default_rng(seed))
    results.exit()
