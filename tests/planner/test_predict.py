import numpy as np
import pytest

from spectra_torch.demand.matrix import Demand
from spectra_torch.planner.forecast import History
from tests.planner.series import BASE, noisy, shift


def forecasts(series):
    history, made = History(lead=2), []
    for demand in series:
        history = history.after(Demand.of(demand))
        made.append(history.forecast.dense())
    return made


@pytest.mark.parametrize(
    "odd",
    [{0: BASE + 900 * shift(1)}, {1: BASE + 1e4 * shift(2)}, {4: 2 * BASE}, {4: 0 * BASE}, {4: 2 * BASE, 5: shift(1)}],
    ids=["start-up", "early checkpoint", "merged", "empty", "two in a row"],
)
def test_odd_steps_leave_the_forecast_exact(odd):
    made = forecasts([odd.get(step, BASE) for step in range(10)])
    assert all(np.array_equal(forecast, BASE) for forecast in made[1:])


def test_a_lasting_change_is_followed_within_three_steps():
    made = forecasts([BASE] * 6 + [BASE.T] * 4)
    assert [np.array_equal(forecast, BASE.T) for forecast in made[6:]] == [False, False, True, True]


def test_noise_is_averaged_and_drift_is_followed():
    series = noisy(40)[:, 0]
    assert np.abs(forecasts(series)[10:] - BASE).mean() < 0.7 * np.abs(series[10:] - BASE).mean()
    growing = [BASE * (1 + step / 10) for step in range(12)]
    assert np.array_equal(forecasts(growing)[-1], growing[-1])
