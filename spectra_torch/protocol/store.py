"""How ranks and the controller meet in the job's c10d store: its address, and our keys in it."""

import os
import socket
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from msgspec import Struct

from spectra_torch.capture import torch_private

TIMEOUT_S = 3.0
SESSION_KEY = "spectra/session"
ATTEMPTS_KEY = "spectra/attempts"


class StoreAddress(Struct, frozen=True):
    host: str = ""
    port: int = 0
    path: str = ""  # of a FileStore

    def reachable(self) -> bool:
        """Asked first because torch retries a dead server, and logs a stack trace each time."""
        if self.path:
            return True
        try:
            socket.create_connection((self.host, self.port), TIMEOUT_S).close()
        except OSError:
            return False
        return True

    def connect(self) -> Any:
        """A connection of our own: a wait on a shared one would block the training's."""
        timeout = timedelta(seconds=TIMEOUT_S)
        if not self.reachable():
            raise ConnectionError(f"nothing answers at {self.host}:{self.port}")
        if not self.path:
            return dist.TCPStore(self.host, self.port, timeout=timeout, wait_for_workers=False)
        store = dist.FileStore(self.path, -1)
        store.set_timeout(timeout)
        return store


def job_store_address() -> StoreAddress | None:
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        # torchrun's own, which outlives the process group.
        return StoreAddress(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
    store = torch_private.default_store()
    if isinstance(store, dist.TCPStore):
        return StoreAddress(store.host, store.port)
    if isinstance(store, dist.FileStore):
        # A file beside it: a FileStore counts its users, and one more would have it deleted early.
        return StoreAddress(path=store.path + ".spectra")  # type: ignore[attr-defined]
    return None


def peek(store: Any, key: str) -> bytes | None:
    """A key's value, without waiting for it."""
    return store.get(key) if store.check([key]) else None


class Session(Struct, frozen=True):
    """What rank 0 decides for one attempt of a job."""

    token: str
    world_size: int
    root: str
    attempt: int


class Keys:
    """One session's keys. Steps go round a ring of keys, so nothing grows and little is deleted."""

    def __init__(self, session: Session, *, restarted: bool = False) -> None:
        self._prefix = f"spectra/{session.token}"
        # Steps count from 0 a second time when plugin.step() takes the first ones back.
        self._steps = f"{self._prefix}/{restarted:d}"
        self.ring_steps = max(4, min(256, 32_768 // session.world_size))
        self.hellos = f"{self._prefix}/hellos"  # how many ranks have sent their header
        self.newest = f"{self._steps}/newest"  # the last step that rank 0 published
        self.planned = f"{self._steps}/planned"  # the last step whose plan the backend answered

    def claim(self, rank: int) -> str:
        return f"{self._prefix}/claim/{rank}"

    def hello(self, rank: int) -> str:
        return f"{self._prefix}/hello/{rank}"

    def record(self, step: int, rank: int) -> str:
        return f"{self._steps}/{step % self.ring_steps}/{rank}"

    def count(self, step: int) -> str:
        return f"{self._steps}/count/{step}"

    def warned(self, kind: str) -> str:
        return f"{self._prefix}/warned/{kind}"
