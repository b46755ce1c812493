"""The temporary folder through which `spectra run` and the ranks on its host talk."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgspec

from spectra_torch.files import write_atomically
from spectra_torch.runs.messages import FolderChosen, FolderControlled, Settings

MAILBOX_VARIABLE = "SPECTRA_LAUNCHER"
Letter = TypeVar("Letter", Settings, FolderChosen, FolderControlled)


@dataclass(frozen=True)
class Mailbox:
    """It holds the newest message of each type."""

    path: Path

    @staticmethod
    def of_launcher() -> "Mailbox | None":
        path = os.environ.get(MAILBOX_VARIABLE)
        return Mailbox(Path(path)) if path else None

    def put(self, letter: Letter) -> None:
        if self.path.is_dir():  # a rank can outlive its launcher
            write_atomically(self.path / type(letter).__name__, msgspec.json.encode(letter))

    def get(self, kind: type[Letter]) -> Letter | None:
        path = self.path / kind.__name__
        return msgspec.json.decode(path.read_bytes(), type=kind) if path.exists() else None
