import numpy as np
import pytest

from spectra_torch import InputError
from spectra_torch.fabric import BackendError, MockFabric
from spectra_torch.plan.format import Phase, Plan, PlanSlot
from tests.harness import pairs

FORWARD, BACKWARD = (1, 2, 0), (2, 0, 1)


def plan_of(*phases):
    """At one byte a second, with δ = 1 s. A phase is a list of switches, each a list of slots."""
    built = tuple(Phase(tuple(tuple(PlanSlot(*slot) for slot in slots) for slots in phase)) for phase in phases)
    return Plan(
        format=1,
        step=0,
        based_on_step=None,
        racks=("a", "b", "c"),
        port_bandwidth_bps=8,
        reconfiguration_delay_s=1,
        phases=built,
    )


def test_completion_is_the_last_byte_and_not_the_end_of_the_plan():
    plan = plan_of([[(0, 5, FORWARD), (6, 5, BACKWARD)]])
    outcome = MockFabric(1, 8, 1).play(plan, pairs(3, {(0, 1): 5, (0, 2): 2}))
    assert (outcome.completion_s, outcome.reconfigurations, outcome.on_plan.sum()) == (8, 2, 7)


def test_parallel_circuits_share_a_queue():
    plan = plan_of([[(0, 10, FORWARD)], [(2, 10, FORWARD)]])
    assert MockFabric(2, 8, 1).play(plan, pairs(3, {(0, 1): 8})).completion_s == pytest.approx(5)


@pytest.mark.parametrize(("pair", "completion"), [((0, 1), 5 + 3), ((0, 2), 5 + 1 + 8)])
def test_catch_up_pays_the_delay_only_for_new_circuits(pair, completion):
    outcome = MockFabric(1, 8, 1).play(plan_of([[(0, 5, FORWARD)]]), pairs(3, {pair: 8}))
    assert outcome.completion_s == pytest.approx(completion)
    assert np.array_equal(outcome.on_plan + outcome.on_catch_up, pairs(3, {pair: 8}))


def test_a_fallback_network_carries_the_leftovers_alongside():
    outcome = MockFabric(1, 8, 1, 4).play(plan_of([[(0, 5, FORWARD)]]), pairs(3, {(0, 1): 8, (2, 1): 1}))
    assert outcome.completion_s == pytest.approx((3 + 1) * 2)
    assert (outcome.on_fallback.sum(), outcome.on_catch_up.sum()) == (4, 0)


def test_a_phase_waits_for_circuits_that_a_catch_up_took_down():
    plan = plan_of([[(0, 5, FORWARD)]], [[(0, 5, FORWARD)]])
    demand = [pairs(3, {(0, 2): 2}), pairs(3, {(0, 1): 5})]
    assert MockFabric(1, 8, 1).play(plan, demand).completion_s == pytest.approx((5 + 1 + 2) + (1 + 5))


@pytest.mark.parametrize(
    ("phases", "cause"),
    [
        ([[[(0, 5, (1, 1, 0))]]], "more than one circuit"),
        ([[[(0, 5, (1, 3, 0))]]], "outside"),
        ([[[(0, 5, (1, -1, 0))]]], "outside"),
        ([[[(0, 5, (1, 0))]]], "2 entries"),
        ([[[(0, -5, FORWARD)]]], "negative"),
        ([[[(0, 5, FORWARD), (5.5, 1, BACKWARD)]]], "dark"),
        ([[[(0, 5, FORWARD), (4, 1, FORWARD)]]], "overlaps"),
        ([[[(0, 5, FORWARD)]], [[(0, 5, BACKWARD)]]], "phase 1.*dark"),
        ([[[], []]], "uses 2 switches"),
    ],
)
def test_invalid_plans_are_refused(phases, cause):
    with pytest.raises(BackendError, match=cause):
        MockFabric(1, 8, 1).stage(plan_of(*phases))


def test_a_bandwidth_of_nan_is_refused():
    with pytest.raises(InputError, match="positive bandwidths"):
        MockFabric(fallback_bandwidth_bps=float("nan"))


@pytest.mark.parametrize(
    ("demand", "words"), [([[0, 1], [1]], "rows of equal length"), (np.zeros((2, 2)), "1 phase of 3 racks")]
)
def test_demand_of_the_wrong_shape_is_refused(demand, words):
    with pytest.raises(InputError, match=words):
        MockFabric(1, 8, 1).play(plan_of([[(0, 1, FORWARD)]]), demand)
