"""Predictors: from the demand of earlier steps to the demand of a later one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median_low
from typing import Protocol

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.demand.matrix import Demand, aligned
from spectra_torch.errors import InputError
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
    """For each distance, whether it is small enough beside their median for its step to count."""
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
