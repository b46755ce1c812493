"""Predictors: from the demand of earlier steps to the demand of a later one."""

import os
import sys
from collections import deque
from collections.abc import Callable
from importlib import import_module
from statistics import median_low
from typing import Protocol

import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.scheduling.model import Floats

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
    limit = _ODD_AT_TIMES_USUAL * median_low(distances)
    return [distance <= limit for distance in distances]


class RobustPredictor:
    """A weighted mean of the recent steps that lie near their median. Recent accuracy chooses the weights."""

    def __init__(self, lead: int = 2) -> None:
        self._recent: deque[Floats] = deque(maxlen=VOTING_STEPS)
        self._made: deque[Floats] = deque(maxlen=lead)  # forecasts under each smoothing, [smoothing, n, n]
        self._losses = np.zeros(len(_SMOOTHINGS))

    def observe(self, demand: Floats) -> None:
        self._recent.append(demand)
        steps = np.array(self._recent)
        # The lower median, because what is odd about a step is nearly always extra traffic.
        middle = np.sort(steps, axis=0)[(len(steps) - 1) // 2]
        kept = usual(np.abs(steps - middle).sum(axis=(1, 2)).tolist())
        if kept[-1] and len(self._made) == self._made.maxlen:
            misses = np.abs(self._made[0] - demand).sum(axis=(1, 2))
            self._losses = _LOSS_MEMORY * self._losses + misses / (misses.max() or 1)
        steps = steps[kept]
        weights = (1 - _SMOOTHINGS[:, None]) ** np.arange(len(steps))[::-1]
        # As offsets from the newest, so that constant traffic comes out to the bit.
        offsets = np.einsum("ks,sij->kij", weights / weights.sum(axis=1, keepdims=True), steps - steps[-1])
        self._made.append(np.maximum(steps[-1] + offsets, 0))

    def forecast(self) -> Floats:
        return self._made[-1][self._losses.argmin()]


def load_predictor(name: str | None, lead: int) -> Callable[[], Predictor]:
    """`name` is `module:Class`, importable from the working directory."""
    if name is None:
        return lambda: RobustPredictor(lead)
    module, _, attribute = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = getattr(import_module(module), attribute)
    except Exception as error:
        raise InputError(f"planner.predictor: cannot load {name!r}, which must be module:Class ({error})") from None
    if not (isinstance(found, type) and hasattr(found, "observe") and hasattr(found, "forecast")):
        raise InputError(f"planner.predictor: {name} is not a class with observe() and forecast()")
    return found
