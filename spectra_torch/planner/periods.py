"""Learns traffic that comes every k steps, as in local SGD or regular evaluation.

The ordinary forecast goes by the last few steps, so it misses such a step, and misses it in the same way each time.
Misses are sorted into kinds, and a kind that has come three times at equal gaps is expected again. Traffic with no such
misses is never touched.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.demand.matrix import Demand, aligned
from spectra_torch.records.transfers import Collective

Step = Mapping[Collective | None, Demand]  # its rounds in order, by what starts each

LONGEST_PERIOD = 1000
_OCCURRENCES = 3  # with two, any two checkpoints would look like a period
_NO_MISS = 0
# Each kind holds two steps' rounds. A job with a sync and an evaluation has three kinds, and a burst makes two.
_MOST_KINDS = 12
# Steps are compared by their bytes folded into this many cells, a prime. Up to 31 racks, each pair has its own.
_CELLS = 1021
# A miss is this many times the usual change between like steps, as in the ordinary forecast, and at least this share.
_MISS_AT_TIMES_USUAL = 4
_SMALLEST_MISS = 1e-3
_STEPS_FOR_NOISE = 9
# Misses are of one kind if they differ by no more than noise and this share, as evaluation batches do.
_ALIKE_WITHIN = 0.3
# Of a kind's steps in the last two periods, this share must repeat the period before. Less would find periods in noise.
_REGULAR_SHARE = 0.9
# A kind of miss that varies in size is expected at its peak, which is reset after this many occurrences so that one
# outlier does not last for ever. Sooner would plan too little, and later too much.
_PEAK_RESET_EVERY = 32


@dataclass
class _Kind:
    """A way in which the ordinary forecast misses, kept as one step that it missed so."""

    error: Floats
    starts: tuple[Collective | None, ...]
    came: Step  # when it was last seen
    expected: Step  # by the ordinary forecast, for that step
    occurrences: int = 1

    @property
    def size(self) -> float:
        return float(np.abs(self.error).sum())


def _folded(step: Step) -> Floats:
    cells = np.zeros(_CELLS)
    known: dict[Demand, Floats] = {}
    for demand in step.values():
        if demand not in known:
            known[demand] = np.bincount(demand.pairs % _CELLS, demand.bytes, _CELLS).astype(np.float64)
        cells += known[demand]
    return cells


def _distance(one: Floats, other: Floats) -> float:
    return float(np.abs(one - other).sum())


class Periods:
    """Observes each step, and corrects the ordinary forecast for a step in which a periodic miss is due."""

    def __init__(self) -> None:
        self._misses = _Misses(by_size=True), _Misses(by_size=False)
        self._recent: deque[Floats] = deque(maxlen=_STEPS_FOR_NOISE)
        self._changes: deque[float] = deque(maxlen=_STEPS_FOR_NOISE)  # from the nearest recent step, in bytes

    def observe(self, number: int, came: Step, expected: Step | None) -> None:
        """Takes in a step, beside the ordinary forecast that was made for it, if one was."""
        cells = _folded(came)
        if self._recent:
            self._changes.append(min(_distance(cells, earlier) for earlier in self._recent))
        self._recent.append(cells)
        if expected is None:
            for misses in self._misses:
                misses.advance_to(number)
            return
        error, noise = cells - _folded(expected), self._noise(cells.sum())
        is_miss = np.abs(error).sum() > noise or tuple(came) != tuple(expected)
        for misses in self._misses:
            misses.judge(number, _Kind(error, tuple(came), came, expected) if is_miss else None, noise)

    def corrected(self, number: int, expected: Step) -> Step | None:
        """Returns the rounds to expect in that step, or None if no miss is due in it."""
        kind = next(filter(None, (misses.due(number) for misses in self._misses)), None)
        if kind is None:
            return None
        noise = self._noise(sum(demand.total for demand in kind.came.values())) / max(len(kind.came), 1)
        known: dict[tuple[Demand | None, ...], Demand] = {}
        found = {}
        for start, came in kind.came.items():
            key = came, kind.expected.get(start), expected.get(start)
            if key not in known:
                known[key] = _brought_up_to_date(*key, noise)
            found[start] = known[key]
        return found

    def _noise(self, total: float) -> float:
        return max(_MISS_AT_TIMES_USUAL * median_low(self._changes or [0.0]), _SMALLEST_MISS * total)


class _Misses:
    """The history of which kind of miss each step had.

    Sorted `by_size`, a sync is told from a sync with an evaluation on the same pairs. Sorted by their pairs alone,
    evaluations of any size are one kind, which is expected at its largest.
    """

    def __init__(self, *, by_size: bool) -> None:
        self._by_size = by_size
        self._kinds: dict[int, _Kind] = {}
        self._numbered = _NO_MISS
        self._past = np.zeros(_OCCURRENCES * LONGEST_PERIOD + 1, np.int64)  # newest first
        self._step = -1
        self._first_judged: int | None = None

    def advance_to(self, number: int) -> None:
        passed = min(number - self._step, len(self._past))
        self._past = np.concatenate([np.zeros(passed, np.int64), self._past[: len(self._past) - passed]])
        self._step = number

    def judge(self, number: int, miss: _Kind | None, noise: float) -> None:
        self.advance_to(number)
        self._first_judged = number if self._first_judged is None else self._first_judged
        if miss:
            self._past[0] = self._kind_of(miss, noise)

    def _kind_of(self, miss: _Kind, noise: float) -> int:
        def distance(kind: _Kind) -> float:
            return _distance(kind.error * (1 if self._by_size else miss.size / (kind.size or 1)), miss.error)

        distances = {number: distance(kind) for number, kind in self._kinds.items() if kind.starts == miss.starts}
        number = min(distances, key=distances.__getitem__, default=_NO_MISS)
        if not distances or distances[number] > noise + _ALIKE_WITHIN * miss.size:
            self._forget_one_if_full()
            self._numbered += 1
            self._kinds[self._numbered] = miss
            return self._numbered
        known = self._kinds[number]
        miss.occurrences = known.occurrences = known.occurrences + 1
        if self._by_size or miss.size >= known.size or miss.occurrences % _PEAK_RESET_EVERY == 0:
            self._kinds[number] = miss
        return number

    def _forget_one_if_full(self) -> None:
        """Drops the kind that is likeliest to be noise: the rarest in the history, and of those the smallest."""

        def worth(number: int) -> tuple[int, float]:
            kind = self._kinds[number]
            return min(int((self._past == number).sum()), _OCCURRENCES), kind.size

        if len(self._kinds) >= _MOST_KINDS:
            del self._kinds[min(self._kinds, key=worth)]

    def due(self, number: int) -> _Kind | None:
        """Returns the kind that is due in that step, or None. Of two it is the rarer, which may include the other."""
        if not self._kinds or self._first_judged is None:
            return None
        ahead = number - self._step
        periods = np.arange(max(ahead, 2), LONGEST_PERIOD + 1)
        once, twice, thrice = (self._past[times * periods - ahead] for times in (1, 2, _OCCURRENCES))
        # The job's first steps had no forecast to miss, so an occurrence among them is taken on trust.
        earliest = number - _OCCURRENCES * periods
        is_trusted = (earliest >= 0) & (earliest < self._first_judged)
        is_candidate = (once != _NO_MISS) & (once == twice) & ((once == thrice) | is_trusted)
        due: dict[int, _Kind] = {}
        for period, kind in zip(periods[is_candidate].tolist(), once[is_candidate].tolist()):
            if kind in self._kinds and kind not in due and self._is_regular(kind, period):
                due[kind] = self._kinds[kind]
        return min(due.values(), key=lambda kind: kind.occurrences, default=None)

    def _is_regular(self, kind: int, period: int) -> bool:
        assert self._first_judged is not None
        span = min(2 * period, self._step - self._first_judged + 1 - period)
        lately, before = self._past[:span], self._past[period : period + span]
        was_due = np.flatnonzero(before == kind)
        repeated = lately[was_due] != _NO_MISS  # another kind may hold this one
        unexplained = ((lately == kind) & (before == _NO_MISS)).sum()
        has_stopped = len(was_due) > 0 and not repeated[0]
        return not has_stopped and repeated.sum() >= _REGULAR_SHARE * (len(was_due) + unexplained)


def _brought_up_to_date(
    came: Demand, expected_then: Demand | None, expected_now: Demand | None, noise: float
) -> Demand:
    """Returns a round as it last came, moved as the ordinary forecast has moved since."""
    if expected_then is None or expected_now is None or expected_then == expected_now:
        return came
    pairs, (sizes, then, now) = aligned([came, expected_then, expected_now])
    if _distance(sizes, then) <= noise:
        return expected_now
    return Demand.on(came.n, pairs, np.where(sizes > 0, np.maximum(sizes + now - then, 0), 0))
