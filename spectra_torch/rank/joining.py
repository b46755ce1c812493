"""How the ranks of a job agree on a session and a run folder: rank 0 decides, and the others find it in the store."""

import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count

import torch.distributed as dist

from spectra_torch.capture import torch_private
from spectra_torch.rank.store_link import StoreLink
from spectra_torch.rank.terminal import tell
from spectra_torch.runs.folder import RunFolder
from spectra_torch.runs.messages import Session, StoreAddress

# Polls for the session start quick, for small jobs, and slow down to spare the store of a large one.
_FIRST_PAUSE_S = 0.005
_PAUSE_GROWTH = 1.5
_LONGEST_PAUSE_S = 0.25


def store_is_torchruns() -> bool:
    """torchrun's own store outlives the process group."""
    return os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"


def job_store_address() -> StoreAddress | None:
    if store_is_torchruns():
        return StoreAddress(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
    store = torch_private.default_store()
    if isinstance(store, dist.TCPStore):
        return StoreAddress(store.host, store.port)
    if isinstance(store, dist.FileStore):
        # A file beside it: a FileStore counts its users, and one more would have it deleted early.
        return StoreAddress(path=store.path + ".spectra")  # type: ignore[attr-defined]
    return None


def restart_count() -> int:
    return int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))


def open_session(
    link: StoreLink, root: RunFolder, world_size: int, on_disk_error: Callable[[OSError], None]
) -> Session:
    """On rank 0: claims the first attempt's folder that is free."""
    attempt = restart_count()
    with suppress(ConnectionError):
        # torchrun does not count a restart for a change of hosts, but its store outlives one.
        attempt = max(attempt, link.count_attempt(root.path))
    try:
        attempt = next(number for number in count(attempt) if root.attempt(number).claim())
    except OSError as error:
        on_disk_error(error)
    if attempt:
        tell(f"spectra: {root.path} holds an earlier attempt, so this one goes to attempt-{attempt} in it")
    return Session(secrets.token_hex(4), world_size, str(root.path), attempt)


def await_session(link: StoreLink, out_of_patience: Callable[[], bool]) -> Session | None:
    """On any other rank. None if there is no store, or rank 0 never answered."""
    pause_s = _FIRST_PAUSE_S
    while link.has_address:
        is_last_try = out_of_patience()
        with suppress(ConnectionError):
            if session := link.find_session():
                return session
        if is_last_try:
            break
        time.sleep(pause_s)
        pause_s = min(pause_s * _PAUSE_GROWTH, _LONGEST_PAUSE_S)
    return None
