"""Forecasts a later step from past ones: each round's demand, with the errors that its forecasts have had."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median_low
from typing import Protocol

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.demand.matrix import Demand, aligned
from spectra_torch.demand.rounds import Rounds
from spectra_torch.errors import InputError
from spectra_torch.planner.periods import Periods, Step
from spectra_torch.records.transfers import Collective
from spectra_torch.scheduling.limits import checked_demand
from spectra_torch.user_code import load_named

# A median of five steps outvotes two odd ones, and follows a change that has lasted three.
VOTING_STEPS = 5
# A step this many times as far from the median as usual is left out. Lower drops real drift, and higher lets a
# checkpoint in. It and the two below are round figures, which benchmarks/prediction.py checks on real routing.
_ODD_AT_TIMES_USUAL = 4
# The weight of the newest step: 1 follows drift at once, and less averages noise away.
_SMOOTHINGS = np.array([1.0, 0.7, 0.45, 0.25])
# What is kept, each step, of a smoothing's past misses. Lower changes smoothing sooner, and more often by chance.
_LOSS_MEMORY = 0.85


class Predictor(Protocol):
    """What `planner.predictor` names: a class that forecasts one round's demand from its past.

    It is made with no arguments: once for each round, or with `window: iteration` once for the whole step. After
    each step it gets `observe` and then `forecast`. If either raises, or a forecast is not a matrix of the right
    shape with no negative entry, the built-in predictor takes over, with a warning.
    """

    def observe(self, demand: Floats) -> None:
        """Take in a step.

        Args:
            demand: Bytes [sender rack, receiver rack], with a zero diagonal. The array is yours to keep.
        """

    def forecast(self) -> Floats:
        """Returns the bytes [sender rack, receiver rack] expected `planner.lead` steps after the last one observed.

        The planner adds headroom of its own, from this predictor's past errors.
        """


def usual(distances: list[float]) -> list[bool]:
    """Returns, for each distance, whether it is small enough beside their median for its step to count."""
    limit = _ODD_AT_TIMES_USUAL * median_low(distances)
    return [distance <= limit for distance in distances]


@dataclass(frozen=True, eq=False)
class History:
    """The built-in predictor: a weighted mean of the recent steps that lie near their median.

    Recent accuracy chooses the weights. It is a value, so that rounds with the same past can share it.
    """

    lead: int
    recent: tuple[Demand, ...] = ()
    made: tuple[list[Demand], ...] = ()  # the last `lead` forecasts, under each smoothing
    losses: Floats = field(default_factory=lambda: np.zeros(len(_SMOOTHINGS)))

    @property
    def forecast(self) -> Demand:
        return self.made[-1][self.losses.argmin()]

    def after(self, demand: Demand) -> "History":
        recent = (*self.recent, demand)[-VOTING_STEPS:]
        pairs, steps = aligned(recent)
        # The lower median, because what is odd about a step is nearly always extra traffic.
        middle = np.sort(steps, axis=0)[(len(steps) - 1) // 2]
        kept = usual(np.abs(steps - middle).sum(axis=1).tolist())
        losses = self.losses
        if kept[-1] and len(self.made) == self.lead:
            _, sizes = aligned([*self.made[0], demand])
            misses = np.abs(sizes[:-1] - sizes[-1]).sum(axis=1)
            losses = _LOSS_MEMORY * losses + misses / (misses.max() or 1)
        steps = steps[kept]
        weights = (1 - _SMOOTHINGS[:, None]) ** np.arange(len(steps))[::-1]
        # As offsets from the newest, so that constant traffic comes out to the bit.
        offsets = np.einsum("ks,sp->kp", weights / weights.sum(axis=1, keepdims=True), steps - steps[-1])
        forecasts = [Demand.on(demand.n, pairs, sizes) for sizes in np.maximum(steps[-1] + offsets, 0)]
        return History(self.lead, recent, (*self.made, forecasts)[-self.lead :], losses)


def load_predictor(name: str | None) -> Callable[[], Predictor] | None:
    """Returns the class that `module:Class` names, or None for the built-in predictor."""
    if name is None:
        return None
    found = load_named(name, "planner.predictor", "Name it as module:Class")
    if not (isinstance(found, type) and hasattr(found, "observe") and hasattr(found, "forecast")):
        raise InputError(f"planner.predictor: {name} is not a class with observe() and forecast()")
    return found


# More would give steadier headroom and take more memory. By the twelfth, hedge.py has faded an error to under a tenth.
_ERRORS_KEPT = 12
Start = Collective | None


@dataclass(frozen=True)
class Expectation:
    """The forecast of one round."""

    demand: Demand
    errors: tuple[Demand, ...] = ()  # what came less what was forecast, newest first; odd steps left out
    least_s: float = 0.0  # what the ranks' cards need for it, whatever the fabric

    def scaled(self, factor: float) -> "Expectation":
        errors = tuple(error.scaled(factor) for error in self.errors)
        return replace(self, demand=self.demand.scaled(factor), errors=errors)


@dataclass(frozen=True)
class Forecast:
    """The forecast of one step. Traffic that is known is a forecast with no errors."""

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
    """One round's past. Rounds whose past is the same share a track, unless the predictor is a user's."""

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
    """Observes each step in turn, and forecasts the one `lead` later.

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
        """Returns the rounds of the commonest recent step, or failing that of the one with the fewest."""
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
