"""Matrices as a trace: a row is a rank, and each phase is one all-to-all among all of them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.records import TRACE_FORMAT, Group, RankHeader, RankStep, Transfer, pack_ranks
from spectra_torch.traffic.trace import TraceWriter, encode_line, trace_path

# Each row's label is kept in this variable of its header, where `topology.rack_env` finds it.
LABEL_VARIABLE = "MATRIX_ROW"
_BUFFER_BYTES = 32_000_000


def _transfers(matrix: Floats) -> list[Transfer]:
    exact = matrix.max() < 2**53 and (matrix == matrix.round()).all()
    rows = matrix.astype(np.int64) if exact else matrix
    totals = rows.sum(axis=1).tolist()
    if np.count_nonzero(rows) * 8 > rows.size:
        return [Transfer("all_to_all", 0, total, splits=tuple(row)) for total, row in zip(totals, rows.tolist())]
    sparse: list[dict[int, float]] = [{} for _ in totals]
    senders, receivers = np.nonzero(rows)
    for sender, receiver, size in zip(senders.tolist(), receivers.tolist(), rows[senders, receivers].tolist()):
        sparse[sender][receiver] = size
    return [Transfer("all_to_all", 0, total, sparse_splits=row) for total, row in zip(totals, sparse)]


def write_series(folder: Path, labels: Sequence[str], steps: Iterable[Sequence[Floats]], session: str) -> int:
    """Returns the number of steps."""
    n = len(labels)
    for rank, label in enumerate(labels):
        TraceWriter(folder, RankHeader(TRACE_FORMAT, rank, n, label, session, {LABEL_VARIABLE: label})).close()
    groups, pending, count = (Group("matrix", pack_ranks(range(n)), "matrix"),), [bytearray() for _ in labels], 0

    def flush() -> None:
        for rank, lines in enumerate(pending):
            with trace_path(folder, rank).open("ab") as file:
                file.write(lines)
            lines.clear()

    for phases in steps:
        for lines, transfers in zip(pending, zip(*map(_transfers, phases))):
            lines += encode_line(RankStep(count, groups, transfers))
        count += 1
        if sum(map(len, pending)) > _BUFFER_BYTES:
            flush()
    flush()
    return count
