"""The controller's side of the store: whole steps, as soon as their ranks have published them."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from spectra_torch.demand.steps import JobStep
from spectra_torch.records.transfers import RankHeader, RankStep
from spectra_torch.runs.messages import Session
from spectra_torch.runs.store import Keys, peek
from spectra_torch.runs.timeouts import TIMEOUTS

# A short wait even for ranks that missed the last step lets one that has come back be seen.
_PATIENCE_FOR_ABSENT_S = 0.02
# The controller skips to the newest step once working off its backlog would take longer than this, and it is at
# least this many steps behind. Less would skip steps after any hiccup; more would keep making plans that are late.
_MAX_BACKLOG_S = 1.0
_FEWEST_STEPS_BEHIND = 3
_BATCH_KEYS = 2048  # about 30 ms of the store's time, in which it cannot serve the training
_decode_step = msgspec.json.Decoder(RankStep).decode


def _existing(store: Any, keys: Sequence[str]) -> list[str]:
    """By halving, since the store can only say whether all of a list are there."""
    if not keys or store.check(keys):
        return list(keys)
    half = len(keys) // 2
    return _existing(store, keys[:half]) + _existing(store, keys[half:]) if half else []


def _fetch(store: Any, keys: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """The keys that are there. Asking for any other would block."""
    for first in range(0, len(keys), _BATCH_KEYS):
        if batch := _existing(store, keys[first : first + _BATCH_KEYS]):
            yield from zip(batch, store.multi_get(batch))


class StoreSource:
    """Each poll returns at once: with what is ready, or with None."""

    def __init__(self, session: Session, next_step: int, steps_taken_back: bool) -> None:
        self._world_size = session.world_size
        self._restarted_keys = Keys(session, steps_taken_back=True)
        self.keys = self._restarted_keys if steps_taken_back else Keys(session)
        self.next_step = next_step
        self.newest = -1
        self._absent = 0  # ranks that missed the last step, and are not waited for again
        self._waiting_since: float | None = None

    def _out_of_patience(self, patience_s: float) -> bool:
        if self._waiting_since is None:
            self._waiting_since = time.monotonic()
        return time.monotonic() - self._waiting_since >= patience_s

    def _read_newest(self, store: Any) -> None:
        self.newest = int(peek(store, self.keys.newest) or -1)

    def numbering_restarted(self, store: Any) -> bool:
        """True once, when the ranks have begun to count from 0 again."""
        if self.keys is self._restarted_keys or not store.check([self._restarted_keys.newest]):
            return False
        self.keys, self.next_step, self.newest = self._restarted_keys, 0, -1
        return True

    def poll_headers(self, store: Any) -> dict[int, RankHeader] | None:
        if int(peek(store, self.keys.hellos) or 0) < self._world_size:
            self._read_newest(store)
            if self.newest < 0 or not self._out_of_patience(TIMEOUTS.late_rank_s):
                return None
        self._waiting_since = None
        found = _fetch(store, [self.keys.hello(rank) for rank in range(self._world_size)])
        headers = [msgspec.json.decode(value, type=RankHeader) for _, value in found]
        self._absent = self._world_size - len(headers)
        return {header.rank: header for header in headers} or None

    def skip_backlog(self, store: Any, step_cost_s: float) -> int:
        """How many steps were passed over."""
        self._read_newest(store)
        behind = self.newest - self.next_step
        can_catch_up = behind < _FEWEST_STEPS_BEHIND or behind * step_cost_s < _MAX_BACKLOG_S
        if can_catch_up and behind < self.keys.ring_steps - 1:
            return 0
        # The very newest may be incomplete, or only the word that rank 0 has finished.
        self.next_step, self._waiting_since = self.newest - 1, None
        return behind - 1

    def poll_step(self, store: Any) -> JobStep | None:
        step = self.next_step
        if self.newest < step:
            return None
        count = int(peek(store, self.keys.count(step)) or 0)
        if count < self._world_size:
            if count < self._world_size - self._absent:
                patience_s = TIMEOUTS.late_rank_s
            else:
                patience_s = _PATIENCE_FOR_ABSENT_S if self.newest == step else 0.0
            if not self._out_of_patience(patience_s):
                return None
        ranks = {self.keys.record(step, rank): rank for rank in range(self._world_size)}
        found = JobStep(self._world_size)
        for key, value in _fetch(store, list(ranks)):
            record = _decode_step(value)
            if record.step == step:  # and not an older one, left in the ring
                found.add(ranks[key], record)
        self._absent = self._world_size - len(found.records)
        self.next_step, self._waiting_since = step + 1, None
        return found if found.records else None
