"""Collects a rank's calls and cuts them into steps."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from spectra_torch.traffic.records import MAX_STEPS_TAKEN_BACK, Call, RankStep, condense, index_calls

# Calls (a split counts a quarter) kept one by one. Past it a step is summed, which loses only its order.
_ROOM = 60_000
_EARLY_ROOM = 30_000


@dataclass(frozen=True)
class RawStep:
    """A step as the training thread hands it over. Background threads do the rest."""

    step: int
    calls: list[Call]
    partial: bool
    restart: bool
    began_at: float
    waited_s: float
    unsized: dict[str, int]

    def record(self, *, ordered: bool = True) -> RankStep:
        groups, transfers = index_calls(self.calls if ordered else condense(self.calls))
        return RankStep(
            self.step, groups, transfers, self.partial, self.restart, self.began_at, self.waited_s, self.unsized
        )


class Recorder:
    """`add` may be called from any thread. `ship` takes each step, and returns how long it waited."""

    def __init__(self, ship: Callable[[RawStep], float], on_overflow: Callable[[], None]) -> None:
        self._ship, self._on_overflow = ship, on_overflow
        self.step = 0
        self.calls_seen = 0
        # Set while a boundary is marked but not yet certain: tells whether the next iteration has begun.
        self._confirms_mark: Callable[[], bool] | None = None
        self._mark = (0, 0.0)
        self._calls: list[Call] = []
        self._unsized: Counter[str] = Counter()
        self._early_calls: list[Call] | None = []  # of the first steps, while they can be taken back
        self._restart = False
        self._room, self._early_room = _ROOM, _EARLY_ROOM
        self._began_at, self._waited_s = time.time(), 0.0
        self._lock = threading.RLock()

    def add(self, call: Call) -> None:
        if self._confirms_mark is not None and self._confirms_mark():
            self.cut_at_mark()
        self._calls.append(call)
        self.calls_seen += 1
        self._room -= 1 if call[4] is None else 1 + len(call[4]) // 4
        if self._room < 0:
            self._make_room()

    def add_unsized(self, op: str) -> None:
        self._unsized[op] += 1

    def begin(self) -> None:
        self._began_at = time.time()

    def _make_room(self) -> None:
        with self._lock:
            self.cut_at_mark()
            count = len(self._calls)
            self._calls[:count] = condense(self._calls[:count])
            self._room = _ROOM
        self._on_overflow()

    def mark(self, confirms: Callable[[], bool]) -> None:
        """The step may have ended here. A later mark replaces this one."""
        self._mark = len(self._calls), time.time()
        self._confirms_mark = confirms

    def take_back_steps(self) -> None:
        """The script marks its own steps after all, so what has been cut so far belongs to its first."""
        with self._lock:
            if self._early_calls is not None and self.step:
                self._calls[:0] = self._early_calls
                self.step, self._restart = 0, True
            self._early_calls = None

    def _keep_if_early(self, calls: list[Call]) -> None:
        if self._early_calls is None or self.step >= MAX_STEPS_TAKEN_BACK:
            self._early_calls = None
            return
        self._early_calls += calls
        self._early_room -= _ROOM - self._room
        if self._early_room < 0:
            self._early_calls, self._early_room = condense(self._early_calls), _EARLY_ROOM

    def cut_at_mark(self) -> None:
        with self._lock:
            if self._confirms_mark is not None:
                self._cut(*self._mark)

    def cut(self, *, partial: bool = False) -> None:
        with self._lock:
            self._cut(len(self._calls), time.time(), partial)

    def _cut(self, count: int, ended_at: float, partial: bool = False) -> None:
        self._confirms_mark = None
        calls = self._calls[:count]
        del self._calls[:count]
        unsized, self._unsized = self._unsized, Counter()
        step = RawStep(self.step, calls, partial, self._restart, self._began_at, self._waited_s, dict(unsized))
        self._keep_if_early(calls)
        self.step, self._room, self._restart = self.step + 1, _ROOM, False
        self._waited_s = self._ship(step)
        self._began_at = time.time() if self._waited_s else ended_at
