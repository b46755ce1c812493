"""Trace files: one per rank, a header line and then one line per whole step."""

from pathlib import Path

import msgspec

from spectra_torch.records.transfers import RankHeader


def trace_path(folder: Path, rank: int) -> Path:
    return folder / f"rank-{rank:05d}.jsonl"


def encode_line(record: msgspec.Struct) -> bytes:
    return msgspec.json.encode(record) + b"\n"


class TraceWriter:
    """Appends to a new trace, one write per step. A reader ignores a last line that was cut short."""

    def __init__(self, folder: Path, header: RankHeader) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = trace_path(folder, header.rank)
        self._file = self.path.open("xb", buffering=0)
        self.size = 0
        self.append(encode_line(header))

    def append(self, line: bytes) -> None:
        self.size += len(line)
        while line:
            line = line[self._file.write(line) :]

    def close(self) -> None:
        self._file.close()
