import numpy as np
import pytest
from hypothesis import given

from spectra_torch import InputError, Schedule, Slot, lower_bound, schedule
from spectra_torch.scheduling import paper
from spectra_torch.scheduling.bounds import paper_bound
from spectra_torch.scheduling.graph import Cover, graph_of
from spectra_torch.scheduling.slots import loads
from spectra_torch.scheduling.verify import schedule_faults
from tests.plain_paper import plain_makespan
from tests.scheduling.strategies import degree, delays, demands, switch_counts

EXAMPLE = sum(weight * np.roll(np.eye(4), shift, axis=1) for shift, weight in enumerate([0.61, 0.3, 0.1]))


def test_worked_example_gives_062_and_then_0525():
    durations = paper.decompose(graph_of(EXAMPLE)).durations
    assert durations == pytest.approx([0.61, 0.3, 0.1])
    assigned = paper.assign(durations, 2, 0.01)
    assert loads(assigned, 0.01) == pytest.approx([0.62, 0.42])
    first, second = paper.equalize(assigned, 0.01)
    assert (first[0], second[0]) == pytest.approx((0.515, 0.095))
    assert schedule(EXAMPLE, 2, 0.01, "spectra").makespan == pytest.approx(0.525)


def test_refine_adds_the_largest_lack_of_each_permutation():
    short = Cover(np.array([1.0, 2.0]), np.array([[0, 3], [1, 2]]))
    assert paper.refine(graph_of(np.array([[1.0, 2.0], [7.0, 4.0]])), short).durations.tolist() == [4, 7]


@pytest.mark.parametrize("density", [0.2, 1.0])
def test_agrees_with_the_plain_version_on_scipy(density):
    rng = np.random.default_rng(0)
    demand = rng.random((40, 40)) * (rng.random((40, 40)) < density)
    assert schedule(demand, 4, 0.01, "spectra").makespan == pytest.approx(plain_makespan(demand, 4, 0.01), rel=1e-6)


@given(demands, switch_counts, delays)
def test_covers_with_as_many_permutations_as_the_degree_and_respects_the_bound(demand, switches, delay):
    result = schedule(demand, switches, delay, "spectra")
    assert schedule_faults(result, demand) == []
    assert len(result.switches) == switches
    assert len({slot.permutation for slots in result.switches for slot in slots}) == degree(demand)
    assert lower_bound(demand, switches, delay) <= result.makespan * (1 + 1e-12)


def test_bytes_and_seconds_give_the_same_schedule():
    demand = np.random.default_rng(0).random((12, 12))
    scaled = schedule(demand * 2**40, 3, 0.01 * 2**40, "spectra").makespan
    assert scaled / 2**40 == pytest.approx(schedule(demand, 3, 0.01, "spectra").makespan)


@pytest.mark.parametrize(
    ("row", "switches", "expected"),
    [
        ([1 / 16] * 16, 4, 1 / 4 + 4 * 0.01),  # Theorem 1, the paper's example
        ([1.0], 4, 1 / 4 + 0.01),
        ([0.9, 0.1], 2, 0.01 + (1 + 0.01) / 2),  # Theorem 2, one reconfiguration
        ([0.502, 0.498], 2, 0.01 + 0.502),  # Theorem 2, none
        ([0.0], 4, 0.0),
    ],
)
def test_bounds_match_hand_calculation(row, switches, expected):
    demand = np.zeros((len(row), len(row)))
    demand[0] = row
    assert paper_bound(demand, switches, 0.01) == pytest.approx(expected)
    assert paper_bound(demand.T, switches, 0.01) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"demand": [[0, float("nan")], [0, 0]]}, r"demand\[0, 1\].*NaN"),
        ({"demand": [[0, 1], [-2, 0]]}, r"demand\[1, 0\].*negative"),
        ({"demand": [[float("inf")]]}, "too large"),
        ({"demand": [[1, 2, 3], [4, 5, 6]]}, "square"),
        ({"demand": [[1, 2], [3]]}, "equal length"),
        ({"demand": [["1"]]}, "real numbers"),
        ({"demand": np.broadcast_to(1.0, (50_000, 50_000))}, "limit of 4,096"),
        ({"demand": np.broadcast_to(1.0, (2000, 2000))}, "degree 2,000 is past the limit"),
        ({"time_limit_s": -1}, "time_limit_s"),
        ({"start": Schedule(((Slot(1, (0, 1)),),), 0)}, "1 x 1"),
        ({"start": Schedule(((Slot(1, (7,)),),), 0)}, "not a matching"),
        ({"switches": 0}, "switches"),
        ({"switches": 2.5}, "switches"),
        ({"delay": -1}, "delay"),
        ({"method": "spectre"}, "did you mean 'spectra'"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        schedule(**{"demand": [[1]], "switches": 2, "delay": 0.1, **arguments})
