"""Caches that never grow with the length of a run."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")
# Enough for every search of one step on all of a report's fabrics. A table of routes can take megabytes.
_KEPT_AT_LEAST = 100


class Recent(Generic[Value]):
    """Holds what the last two steps have used."""

    def __init__(self) -> None:
        self._this_step: dict[Hashable, Value] = {}
        self._last_step: dict[Hashable, Value] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if key not in self._this_step:
            self._this_step[key] = self._last_step[key] if key in self._last_step else make()
        return self._this_step[key]

    def next_step(self) -> None:
        self._last_step = self._this_step
        self._this_step = {}


class Shared(Recent[Value]):
    """For loops that go through the same steps one after another: it forgets by its size, and not by their steps."""

    def next_step(self) -> None:
        if len(self._this_step) > _KEPT_AT_LEAST:
            super().next_step()
