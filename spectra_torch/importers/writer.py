"""Writes the traces of many ranks at once, without a handle for each."""

import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from spectra_torch.records.trace import encode_line, trace_path
from spectra_torch.records.transfers import RankHeader, RankStep

# Trades memory against how often every rank's file is opened to append to it. A round figure, not tuned.
_BUFFER_BYTES = 32_000_000


class RunWriter:
    """Writes a trace for each rank into a folder.

    Call `add` for each rank's steps in order, then `finish` once, with a header for every rank. Headers come last,
    since an import knows what it had to guess only at its end. Until then the steps wait in memory or in spill files.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._pending_bytes = 0
        self._pending: dict[int, bytearray] = defaultdict(bytearray)

    def _spill_path(self, rank: int) -> Path:
        return self._folder / f"{rank}.steps"

    def add(self, rank: int, record: RankStep) -> None:
        line = encode_line(record)
        self._pending[rank] += line
        self._pending_bytes += len(line)
        if self._pending_bytes > _BUFFER_BYTES:
            self._spill()

    def _spill(self) -> None:
        for rank, lines in self._pending.items():
            with self._spill_path(rank).open("ab") as file:
                file.write(lines)
        self._pending.clear()
        self._pending_bytes = 0

    def finish(self, headers: Sequence[RankHeader]) -> None:
        for header in headers:
            with trace_path(self._folder, header.rank).open("xb") as file:
                file.write(encode_line(header))
                if (spilled := self._spill_path(header.rank)).exists():
                    with spilled.open("rb") as earlier:
                        shutil.copyfileobj(earlier, file)
                    spilled.unlink()
                file.write(self._pending.pop(header.rank, b""))
