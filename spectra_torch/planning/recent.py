"""A cache that holds what the last two steps have used, so that it never grows with the length of a run."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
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
