"""Writes the traces of many ranks at once, without a handle for each."""

import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from spectra_torch.traffic.records import RankHeader, RankStep
from spectra_torch.traffic.trace import encode_line, trace_path

_BUFFER_BYTES = 32_000_000


class RunWriter:
    """Headers come last, since an import knows what it had to guess only at its end."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._size = folder, 0
        self._pending: dict[int, bytearray] = defaultdict(bytearray)

    def _spill_path(self, rank: int) -> Path:
        return self._folder / f"{rank}.steps"

    def add(self, rank: int, record: RankStep) -> None:
        line = encode_line(record)
        self._pending[rank] += line
        self._size += len(line)
        if self._size > _BUFFER_BYTES:
            for owner, lines in self._pending.items():
                with self._spill_path(owner).open("ab") as file:
                    file.write(lines)
            self._pending.clear()
            self._size = 0

    def finish(self, headers: Sequence[RankHeader]) -> None:
        for header in headers:
            with trace_path(self._folder, header.rank).open("xb") as file:
                file.write(encode_line(header))
                if (spilled := self._spill_path(header.rank)).exists():
                    with spilled.open("rb") as earlier:
                        shutil.copyfileobj(earlier, file)
                    spilled.unlink()
                file.write(self._pending.pop(header.rank, b""))
