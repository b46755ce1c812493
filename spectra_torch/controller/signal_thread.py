"""Reads ranks' signals from the store, on a thread and a connection of its own, so that planning never delays one."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec
from torch.distributed import DistError

from spectra_torch.controller.conductor import Conductor
from spectra_torch.runs.messages import Signals, StoreAddress
from spectra_torch.runs.store import Keys, connect, peek

# On average half of this is added to each signal's delay. Shorter would load the store and a core for little.
_POLL_S = 0.001
_RECONNECT_S = 0.2
# A rank numbers its signals and then writes them. If it dies in between, the number is passed over after this long.
_WRITE_PATIENCE_S = 0.05
_decode = msgspec.json.Decoder(Signals).decode


class SignalThread:
    def __init__(self, address: Callable[[], StoreAddress], keys: Keys, conductor: Conductor) -> None:
        self._address = address
        self._keys = keys
        self._conductor = conductor
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="spectra-signals", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(_RECONNECT_S)

    def _run(self) -> None:
        while not self._stopping.is_set():
            with suppress(ConnectionError, DistError):
                self._listen(self._address())
            self._conductor.watch()
            self._stopping.wait(_RECONNECT_S)

    def _count(self, store: Any) -> int:
        return int(peek(store, self._keys.signal_count) or 0)

    def _listen(self, address: StoreAddress) -> None:
        store = connect(address)
        read = self._count(store)  # those that came before us are stale
        awaited_since = None
        while self._address() is address and not self._stopping.is_set():
            self._conductor.watch()
            if self._count(store) <= read:
                time.sleep(_POLL_S)
                continue
            found = peek(store, self._keys.signal(read + 1))
            batch = _decode(found) if found else None
            if batch is None or batch.number <= read:
                awaited_since = awaited_since or time.monotonic()
                if time.monotonic() < awaited_since + _WRITE_PATIENCE_S:
                    continue
            else:
                for signal in batch.signals:
                    self._conductor.hear(signal)
            read += 1
            awaited_since = None
