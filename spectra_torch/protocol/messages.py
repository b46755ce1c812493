"""What rank 0 tells the controller process, one JSON line at a time on its standard input."""

from typing import Any

from msgspec import Struct

from spectra_torch.protocol.store import Session, StoreAddress

# Once its input closes, the controller is gone within this time, whatever hangs.
SHUTDOWN_S = 12.0


class Orders(Struct, frozen=True):
    """A later line differs only in the store, after the process group was made again."""

    config: dict[str, Any]
    session: Session
    store: StoreAddress
    next_step: int = 0
    restarted: bool = False  # plugin.step() has taken the first steps back
