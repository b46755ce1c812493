"""Forecasts a step's rounds, each with the errors that its forecasts have had."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median_low

import numpy as np

from spectra_torch.demand.matrix import Demand, aligned
from spectra_torch.demand.rounds import Rounds
from spectra_torch.planner.ahead.periods import Periods, Step
from spectra_torch.planner.ahead.predict import VOTING_STEPS, History, Predictor, usual
from spectra_torch.records.transfers import Collective
from spectra_torch.scheduling.limits import checked_demand

# More would give steadier headroom and take more memory. By the twelfth, hedge.py has faded an error to under a tenth.
_ERRORS_KEPT = 12
Start = Collective | None


@dataclass(frozen=True)
class Expectation:
    """Of one round."""

    demand: Demand
    errors: tuple[Demand, ...] = ()  # what came less what was forecast, newest first; odd steps left out


@dataclass(frozen=True)
class Forecast:
    """Of one step. Traffic that is known is a forecast with no errors."""

    starts: Sequence[Start]
    rounds: Sequence[Expectation]
    step_s: float | None

    @staticmethod
    def exactly(rounds: Rounds, step_s: float | None) -> "Forecast":
        known = {demand: Expectation(demand) for demand in rounds.counts}
        starts = [each.starts_with for each in rounds.rounds]
        return Forecast(starts, [known[each.demand] for each in rounds.rounds], step_s)


@dataclass(frozen=True, eq=False)
class _Track:
    """One round, through the steps. Rounds whose past is the same share one, unless the predictor is a user's."""

    predictor: History | Predictor | None  # None until a user's has been made
    forecasts: tuple[Demand, ...] = ()  # the last `lead`, oldest first
    errors: tuple[Demand, ...] = ()

    @cached_property
    def expectation(self) -> Expectation:
        kept: list[Demand] = []
        if len(self.errors) > 1:  # one error alone cannot be told from a start-up's
            sizes = [float(np.abs(error.bytes).sum()) for error in self.errors]
            kept = [error for error, is_usual in zip(self.errors, usual(sizes)) if is_usual]
        return Expectation(self.forecasts[-1], tuple(kept) if any(kept) else ())


class Forecaster:
    """Call `observe` with each step. After each, `forecast` gives the step `lead` later.

    `make_predictor` is the user's class, if there is one. `fault` is the last exception that it raised.
    """

    def __init__(self, make_predictor: Callable[[], Predictor] | None, lead: int) -> None:
        self.fault: Exception | None = None
        self._make_predictor = make_predictor
        self._lead = lead
        self._tracks: dict[Start, _Track] = {}
        self._step = -1
        self._periods = Periods()
        self._ordinary: dict[int, Step] = {}  # the forecasts of steps to come, before any period is allowed for
        self._shapes: deque[tuple[Start, ...]] = deque(maxlen=VOTING_STEPS)
        self._durations_s: deque[float] = deque(maxlen=VOTING_STEPS)

    def observe(self, number: int, rounds: Rounds, step_s: float | None) -> None:
        if step_s is not None:
            self._durations_s.append(step_s)
        demands = {each.starts_with: each.demand for each in rounds.rounds}
        self._step = number
        self._periods.observe(number, demands, self._ordinary.get(number))
        self._ordinary = {step: rounds for step, rounds in self._ordinary.items() if step > number}
        self._shapes.append(tuple(demands))
        nothing = Demand.nothing(rounds.n)
        unseen = _Track(None if self._make_predictor else History(self._lead))
        advanced: dict[tuple[_Track, Demand], _Track] = {}
        tracks = {}
        for start in dict.fromkeys(start for shape in self._shapes for start in shape):
            track, demand = self._tracks.get(start, unseen), demands.get(start, nothing)
            if track.predictor is None or (track, demand) not in advanced:
                advanced[track, demand] = self._advanced(track, demand)
            tracks[start] = advanced[track, demand]
        self._tracks = tracks

    def forecast(self) -> Forecast:
        """The rounds of the commonest recent step, or failing that of the one with the fewest."""
        votes = Counter(reversed(self._shapes))
        shape = max(votes, key=lambda shape: (votes[shape], -len(shape)))
        starts = [start for start in shape if self._tracks[start].expectation.demand]
        step_s = median_low(self._durations_s) if self._durations_s else None
        expectations = {start: self._tracks[start].expectation for start in starts}
        if self._make_predictor is None:  # a user's predictor has the last word
            expectations = self._with_periods(expectations)
        return Forecast(list(expectations), list(expectations.values()), step_s)

    def _with_periods(self, ordinary: dict[Start, Expectation]) -> dict[Start, Expectation]:
        number = self._step + self._lead
        self._ordinary[number] = {start: expectation.demand for start, expectation in ordinary.items()}
        corrected = self._periods.corrected(number, self._ordinary[number])
        if corrected is None:
            return ordinary
        errors = {start: expectation.errors for start, expectation in ordinary.items()}
        return {start: Expectation(demand, errors.get(start, ())) for start, demand in corrected.items() if demand}

    def _advanced(self, track: _Track, demand: Demand) -> _Track:
        errors = track.errors
        if len(track.forecasts) == self._lead:
            pairs, (came, expected) = aligned([demand, track.forecasts[0]])
            errors = (Demand.on(demand.n, pairs, came - expected), *errors)[:_ERRORS_KEPT]
        predictor, forecast = self._predict(track.predictor, demand)
        return _Track(predictor, (*track.forecasts, forecast)[-self._lead :], errors)

    def _predict(self, predictor: History | Predictor | None, demand: Demand) -> tuple[History | Predictor, Demand]:
        if not isinstance(predictor, History):
            try:
                return self._ask_users(predictor, demand)
            except Exception as error:
                self.fault = error
                predictor = History(self._lead)
        history = predictor.after(demand)
        return history, history.forecast

    def _ask_users(self, predictor: Predictor | None, demand: Demand) -> tuple[Predictor, Demand]:
        if predictor is None:
            assert self._make_predictor
            predictor = self._make_predictor()
        predictor.observe(demand.dense())
        forecast = checked_demand(predictor.forecast())
        if len(forecast) != demand.n:
            raise ValueError(f"it forecast a matrix of shape {forecast.shape}, not {(demand.n, demand.n)}")
        return predictor, Demand.of(forecast)
