"""Tells the controller when this rank launches a collective that starts a phase. It never makes the rank wait."""

import time
from collections import Counter, deque
from contextlib import suppress

from spectra_torch.outbox import Outbox
from spectra_torch.rank.store_link import StoreLink
from spectra_torch.records.transfers import Call, Collective
from spectra_torch.runs.messages import EARLY_STEPS, Signal

# Signals that a stalled store has not taken. Only the newest matter, since each implies those before it.
_MOST_UNSENT = 64
# In the early steps, cues are fetched this often. Sooner would load the store, and later would miss more phases.
_REFETCH_S = 0.1


class Signaller:
    """Signals each call that `see` is shown, from any thread, if it is a cue. `refresh` fetches a new step's cues."""

    def __init__(self, link: StoreLink, outbox: Outbox, rank: int) -> None:
        self._link = link
        self._outbox = outbox
        self._rank = rank
        self._cues: frozenset[Collective] = frozenset()
        self._step = 0
        self._counts: Counter[tuple[str, str, str]] = Counter()
        self._unsent: deque[Signal] = deque(maxlen=_MOST_UNSENT)
        self._is_queued = False
        self._refetch_at = 0.0

    def see(self, call: Call, step: int) -> None:
        op, group, _size, peer, _splits = call
        self._begin(step)
        channel = op, group.name, f"{self._rank},{peer}" if op == "send" else group.ranks
        collective = Collective(*channel, self._counts[channel])
        self._counts[channel] += 1
        if collective in self._cues:
            self._queue(Signal(step, collective, self._rank, time.time()))
        if step < EARLY_STEPS and time.monotonic() >= self._refetch_at:
            self._refetch_at = time.monotonic() + _REFETCH_S
            self._outbox.put(self._fetch_cues)

    def refresh(self, next_step: int) -> None:
        self._begin(next_step)
        self._outbox.put(self._fetch_cues)

    def _begin(self, step: int) -> None:
        if step != self._step:
            self._counts = Counter()
            self._step = step

    def _queue(self, signal: Signal) -> None:
        self._unsent.append(signal)
        if not self._is_queued:  # one task at a time, so that signals never crowd out reports
            self._is_queued = True
            self._outbox.put(self._send, always=True)

    def _send(self) -> None:
        self._is_queued = False
        signals = [self._unsent.popleft() for _ in range(len(self._unsent))]
        if signals:
            with suppress(ConnectionError):  # publishing reports that, and the controller counts what is lost
                self._link.signal(signals)

    def _fetch_cues(self) -> None:
        with suppress(ConnectionError):
            earlier, self._cues = self._cues, self._link.cues()
            for cue in self._cues - earlier:  # the step may have passed it already
                if self._counts[cue.op, cue.group, cue.ranks] > cue.index:
                    self._queue(Signal(self._step, cue, self._rank, time.time()))
