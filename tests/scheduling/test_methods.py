import math
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from spectra_torch import (
    InputError,
    Schedule,
    Slot,
    lower_bound,
    paper_bound,
    paper_workload,
    schedule,
    schedule_faults,
)
from spectra_torch.scheduling.methods import METHODS
from tests.scheduling.strategies import degree, delays, demands, switch_counts


def optimum(demand, switches, delay):
    """A duration and an on-off choice for every permutation on every switch, and then the makespan."""
    n = len(demand)
    serves = np.tile(np.array([np.eye(n)[list(order)].ravel() for order in permutations(range(n))]).T, switches)
    slots = serves.shape[1]
    on_switch = np.kron(np.eye(switches), np.ones(slots // switches))
    constraints = [
        LinearConstraint(np.hstack([serves, np.zeros((n * n, slots + 1))]), lb=demand.ravel()),
        LinearConstraint(np.hstack([np.eye(slots), -demand.max() * np.eye(slots), np.zeros((slots, 1))]), ub=0),
        LinearConstraint(np.hstack([on_switch, delay * on_switch, -np.ones((switches, 1))]), ub=0),
    ]
    whole = np.array([0] * slots + [1] * slots + [0])
    limits = Bounds(0, np.where(whole, 1, np.inf))
    cost = [0] * 2 * slots + [1]
    return milp(cost, constraints=constraints, integrality=whole, bounds=limits, options={"mip_rel_gap": 0}).fun


@pytest.mark.parametrize("seed", range(40))
def test_bound_and_auto_enclose_the_exact_optimum(seed):
    rng = np.random.default_rng(seed)
    n, switches, delay = int(rng.integers(2, 4)), int(rng.integers(1, 4)), rng.choice([0.02, 0.2, 2.0])
    demand = rng.lognormal(0, 1, (n, n)) * ((rng.random((n, n)) < 0.7) | np.eye(n, dtype=bool))
    exact = optimum(demand, switches, delay)
    assert paper_bound(demand, switches, delay) <= lower_bound(demand, switches, delay) <= exact + 1e-5
    assert exact - 1e-5 <= schedule(demand, switches, delay).makespan <= 1.12 * exact


def test_our_bounds_by_hand():
    # One line is heavy and another is full: 4 of demand and 3 slots, where the paper sees 4 and 1 slot.
    demand = np.zeros((4, 4))
    demand[0, 0], demand[1, 1:] = 4, 0.1
    assert (paper_bound(demand, 1, 1), lower_bound(demand, 1, 1)) == (5, 7)
    # Three entries on two switches: one switch holds two, or a split costs a fourth δ.
    assert (paper_bound(np.ones((3, 3)), 2, 5), lower_bound(np.ones((3, 3)), 2, 5)) == (9, 11.5)


@settings(max_examples=400)
@given(demands, switch_counts, delays)
def test_auto_covers_and_lies_between_the_bound_and_the_paper(demand, switches, delay):
    result = schedule(demand, switches, delay)
    assert schedule_faults(result, demand) == []
    assert len(result.switches) == switches
    assert result.makespan <= schedule(demand, switches, delay, "spectra").makespan
    assert lower_bound(demand, switches, delay) <= result.makespan * (1 + 1e-9)
    assert schedule(demand, switches, delay) == result


@given(demands, switch_counts, delays, st.sampled_from(METHODS[2:]))
def test_the_other_methods_cover(demand, switches, delay, method):
    result = schedule(demand, switches, delay, method)
    assert schedule_faults(result, demand) == []
    assert lower_bound(demand, switches, delay) <= result.makespan * (1 + 1e-9)


@given(demands, switch_counts, delays, st.booleans())
def test_any_earlier_schedule_is_a_safe_start(demand, switches, delay, empty):
    result = schedule(demand, switches, delay, start=schedule(demand.T * (not empty), 3, 0.1))
    assert schedule_faults(result, demand) == []


def test_a_close_start_keeps_its_permutations():
    demand = paper_workload("moe")
    first = schedule(demand, 1, 0.01)
    again = schedule(demand * np.random.default_rng(1).normal(1, 0.01, demand.shape), 1, 0.01, start=first)
    assert {slot.permutation for slot in again.switches[0]} == {slot.permutation for slot in first.switches[0]}


def test_with_no_time_auto_still_returns_a_valid_schedule():
    demand = paper_workload("benchmark")
    hurried = schedule(demand, time_limit_s=0)
    assert schedule_faults(hurried, demand) == []
    assert schedule(demand).makespan < hurried.makespan <= schedule(demand, method="spectra").makespan


def test_round_robin_lasts_as_long_as_the_largest_entry_for_every_shift():
    demand = np.zeros((5, 5))
    demand[0, 1] = 3
    assert schedule(demand, 2, 0.5, "round-robin").makespan == pytest.approx(7, rel=1e-3)


def test_the_baseline_gives_each_switch_an_equal_share_of_every_line():
    demand = np.kron(np.eye(2), np.ones((2, 2)))
    assert [[slot.duration for slot in slots] for slots in schedule(demand, 2, 0.1, "baseline").switches] == [[1], [1]]


def test_eclipse_takes_the_slot_that_serves_fastest():
    demand = np.diag([1.0, 1.0, 1.0, 5.0])
    assert [slot.duration for slot in schedule(demand, 1, 0.1, "eclipse").switches[0]] == [4, 1]
    assert [slot.duration for slot in schedule(demand, 1, 100, "eclipse").switches[0]] == [5]


def test_the_verifier_sees_a_missing_sliver():
    assert "1 -> 0" in schedule_faults(Schedule(((Slot(1e12, (1, -1)),),), 0), np.array([[0, 1e12], [1e-12, 0]]))[0]


def test_benchmark_degrees_follow_proposition_2():
    full_line = math.perm(30, 16) / 30**16
    share = np.mean([degree(paper_workload("benchmark", seed, n=30, noise=0)) == 16 for seed in range(1000)])
    assert share == pytest.approx(1 - (1 - full_line) ** 60, abs=0.05)


@pytest.mark.parametrize(("name", "n"), [("benchmark", 100), ("gpt", 32), ("moe", 64)])
def test_workloads_are_seeded_and_scaled(name, n):
    demand = paper_workload(name, 5)
    assert demand.shape == (n, n)
    assert np.array_equal(demand, paper_workload(name, 5))
    assert not np.array_equal(demand, paper_workload(name, 6))
    assert max(demand.sum(axis=0).max(), demand.sum(axis=1).max()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: paper_workload("gtp"), "did you mean 'gpt'"),
        (lambda: paper_workload("gpt", n=8), "takes no n"),
        (lambda: paper_workload("benchmark", flows=0), "flows must be"),
        (lambda: paper_workload("moe", noise=-1), "noise must be"),
        (lambda: paper_bound([[1]], switches=0), "switches must be"),
        (lambda: schedule_faults(schedule([[1]]), [[1, 2]]), "square"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
