"""Traffic that comes every k steps."""

import tracemalloc

import numpy as np
import pytest

from spectra_torch.demand.matrix import Demand
from spectra_torch.demand.rounds import Round, Rounds
from spectra_torch.planner.forecast import Forecaster
from spectra_torch.planner.periods import Periods
from spectra_torch.records.transfers import Collective
from tests.harness import rounds_of, write_run

N = 6
BASE, SYNC, EVALUATION = (size * np.roll(np.eye(N), by, axis=1) for size, by in ((1e6, 1), (9e6, 2), (3e6, 3)))


def forecasts(series, lead=2):
    """By the step that each is for. A step is a matrix, or a mapping from a name to each round's."""
    forecaster, found = Forecaster(None, lead), {}
    for number, step in enumerate(series):
        named = step.items() if isinstance(step, dict) else [(None, step)]
        rounds = [
            Round(name and Collective(name, "0", "0-5", 0), Demand.of(each)) for name, each in named if each.any()
        ]
        forecaster.observe(number, Rounds(N, rounds), None)
        found[number + lead] = sum((each.demand.dense() for each in forecaster.forecast().rounds), np.zeros((N, N)))
    return found


def wrong_steps(series, first, lead=2, tolerance=1e-9):
    found = forecasts(series, lead)
    sums = [sum(step.values()) if isinstance(step, dict) else step for step in series]
    errors = {step: np.abs(found[step] - sums[step]).sum() for step in range(first, len(series))}
    return [step for step, error in errors.items() if error > tolerance * sums[step].sum()]


@pytest.mark.parametrize("lead", [1, 2, 3])
@pytest.mark.parametrize("period", [2, 3, 4, 7, 50])
@pytest.mark.parametrize("base", [0, 1])
def test_a_period_is_exact_once_it_has_been_seen_three_times(period, lead, base):
    for phase in {0, period - 1}:
        series = [base * BASE + SYNC * (step % period == phase) for step in range(6 * period + 30)]
        # The shortest periods also mislead the ordinary forecast, which takes five steps to settle.
        assert wrong_steps(series, 3 * period + (period < 7) * (5 + 4 * lead), lead) == []


def test_a_period_of_a_thousand_on_drifting_traffic():
    rng = np.random.default_rng(0)
    drift = np.exp(np.cumsum(rng.normal(0, 0.01, (4002, N, N)), axis=0))
    series = [(1 - np.eye(N)) * 1e6 * drift[step] + SYNC * (step % 1000 == 999) for step in range(4002)]
    assert wrong_steps(series, 10, tolerance=0.05) == [999, 1999, 2999]


def test_two_periods_in_rounds_of_their_own():
    series = [
        {"all_to_all": BASE, "all_reduce": SYNC * (step % 4 == 3), "all_gather": EVALUATION * (step % 20 == 19)}
        for step in range(200)
    ]
    assert wrong_steps(series, 80) == []


def test_an_evaluation_of_varying_size_is_expected_at_its_largest():
    sizes = np.random.default_rng(0).uniform(0.5, 1.5, 400)
    found = forecasts([BASE + EVALUATION * sizes[step] * (step % 20 == 19) for step in range(400)])
    expected = [(found.get(step, BASE) - BASE).sum() / EVALUATION.sum() for step in range(400)]
    assert [step for step in range(60, 400) if expected[step] > 0] == list(range(79, 400, 20))
    assert sum(np.minimum(expected, sizes)[79::20]) > 0.9 * sizes[79::20].sum()


def test_a_burst():
    assert wrong_steps([BASE + SYNC * (step % 30 >= 20) for step in range(200)], 100) == []


def test_a_period_that_stops_is_dropped_at_once():
    assert wrong_steps([BASE + SYNC * (step % 5 == 4 and step < 300) for step in range(400)], 20) == [304]


@pytest.mark.parametrize("seed", range(4))
def test_traffic_with_no_period_is_left_alone(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    drift = np.exp(np.cumsum(rng.normal(0, 0.02 * (seed % 2), (600, N, N)), axis=0))
    odd = rng.choice(600, 8, replace=False)
    series = [(BASE if step < 400 else EVALUATION) * drift[step] + SYNC * (step in odd) for step in range(600)]
    with_periods = forecasts(series)
    monkeypatch.setattr(Periods, "corrected", lambda *arguments: None)
    np.testing.assert_array_equal(list(with_periods.values()), list(forecasts(series).values()))


def test_memory_does_not_grow():
    rng, periods, sizes = np.random.default_rng(0), Periods(), []
    tracemalloc.start()
    for step in range(1500):
        came = {Collective("send", "0", "0,1", step % 97): Demand.of(rng.random((N, N)))}
        periods.observe(step, came, {})
        sizes.append(tracemalloc.get_traced_memory()[0] if step % 500 == 499 else 0)
    tracemalloc.stop()
    assert sizes[1499] < sizes[499] + 50_000


@pytest.mark.parametrize("window", ["iteration", "collective"])
def test_local_sgd_is_carried_on_planned_circuits(tmp_path, spectra, window):
    run = write_run(tmp_path, [rounds_of(SYNC * (step % 4 == 3)) for step in range(40)])
    steps = spectra("replay", run, "--window", window, "--switches", 1, "--json").json["steps"][12:]
    assert sum(step["bytes_on_plan"] for step in steps) == pytest.approx(7 * SYNC.sum())
