"""Forecasts a step's phases, each with the errors that its forecasts have had."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spectra_torch.config.schema import Fabric
from spectra_torch.planning.phases import PhaseDemand, worthwhile_runs
from spectra_torch.planning.predict import VOTING_STEPS, Predictor, RobustPredictor, usual
from spectra_torch.scheduling.demand import checked_demand
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.records import Collective

_ERRORS_KEPT = 12


@dataclass(frozen=True)
class Forecast:
    starts_with: Collective | None
    bytes: Floats  # [n, n]
    errors: Floats  # [k, n, n]: what came less what was forecast, newest first; odd steps left out


class _Track:
    """One phase, through the steps."""

    def __init__(
        self, make_predictor: Callable[[], Predictor], lead: int, on_fault: Callable[[Exception], None]
    ) -> None:
        self._make_predictor, self._lead, self._on_fault = make_predictor, lead, on_fault
        self._predictor: Predictor | None = None
        self.forecasts: deque[Floats] = deque(maxlen=lead)
        self.errors: deque[Floats] = deque(maxlen=_ERRORS_KEPT)

    def observe(self, demand: Floats) -> None:
        if len(self.forecasts) == self._lead:
            self.errors.appendleft(demand - self.forecasts[0])
        try:
            self._predict(demand)
        except Exception as error:  # a user's predictor
            self._on_fault(error)
            self._predictor = RobustPredictor(self._lead)
            self._predict(demand)

    def _predict(self, demand: Floats) -> None:
        if self._predictor is None:
            self._predictor = self._make_predictor()
        self._predictor.observe(demand.copy())
        forecast = checked_demand(self._predictor.forecast()).copy()
        if forecast.shape != demand.shape:
            raise ValueError(f"it forecast a matrix of shape {forecast.shape}, not {demand.shape}")
        np.fill_diagonal(forecast, 0)
        self.forecasts.append(forecast)


class Forecaster:
    def __init__(self, make_predictor: Callable[[], Predictor], fabric: Fabric, lead: int) -> None:
        self._new_track = lambda: _Track(make_predictor, lead, self._note_fault)
        self._fabric = fabric
        self._tracks: dict[Collective | None, _Track] = {}
        self._shapes: deque[tuple[Collective | None, ...]] = deque(maxlen=VOTING_STEPS)
        self.fault: Exception | None = None

    def _note_fault(self, error: Exception) -> None:
        self.fault = error

    def observe(self, phases: Sequence[PhaseDemand]) -> None:
        demands = {phase.starts_with: phase.bytes for phase in phases}
        self._shapes.append(tuple(demands))
        alive = dict.fromkeys(start for shape in self._shapes for start in shape)
        self._tracks = {start: self._tracks.get(start) or self._new_track() for start in alive}
        nothing = np.zeros_like(phases[0].bytes)
        for start, track in self._tracks.items():
            track.observe(demands.get(start, nothing))

    def forecast(self) -> list[Forecast]:
        """The phases of the commonest recent step, or failing that of the one with the fewest."""
        votes = Counter(reversed(self._shapes))
        starts = max(votes, key=lambda shape: (votes[shape], -len(shape)))
        tracks = [self._tracks[start] for start in starts]
        runs = worthwhile_runs([track.forecasts[-1] for track in tracks], self._fabric)
        return [_combined(starts[run.start], tracks[run]) for run in runs]


def _combined(start: Collective | None, tracks: Sequence[_Track]) -> Forecast:
    expected = np.sum([track.forecasts[-1] for track in tracks], axis=0)
    errors = [np.sum(of_step, axis=0) for of_step in zip(*(track.errors for track in tracks))]
    sizes = [float(np.abs(error).sum()) for error in errors]
    # One error alone cannot be told from a start-up's.
    kept = [error for error, is_usual in zip(errors, usual(sizes)) if is_usual] if len(errors) > 1 else []
    return Forecast(start, expected, np.array(kept).reshape(-1, *expected.shape))
