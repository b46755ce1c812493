"""Matrices as a trace: a row is a rank, and each phase is one all-to-all among all of them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.importers.writer import RunWriter
from spectra_torch.records.transfers import TRACE_FORMAT, Group, RankHeader, RankStep, Transfer, pack_ranks
from spectra_torch.scheduling.model import whole_where_exact

# Each row's label is kept in its header as if it were this environment variable, where `topology.rack_env` finds it.
# Stored runs depend on both the name and the place, in their headers and their config, so neither may change.
LABEL_VARIABLE = "MATRIX_ROW"
# A matrix is written sparsely if at most one entry in this many is nonzero. A sparse entry also stores its receiver,
# so it pays only where most are zero. A round figure, not tuned.
_SPARSE_ONE_IN = 8


def _transfers(matrix: Floats) -> list[Transfer]:
    """Each sender's part of the all-to-all, from a matrix of bytes of shape [sender, receiver]."""
    rows = whole_where_exact(matrix)
    totals = rows.sum(axis=1).tolist()
    if np.count_nonzero(rows) * _SPARSE_ONE_IN > rows.size:
        return [Transfer("all_to_all", 0, total, splits=tuple(row)) for total, row in zip(totals, rows.tolist())]
    sparse: list[dict[int, float]] = [{} for _ in totals]
    senders, receivers = np.nonzero(rows)
    for sender, receiver, size in zip(senders.tolist(), receivers.tolist(), rows[senders, receivers].tolist()):
        sparse[sender][receiver] = size
    return [Transfer("all_to_all", 0, total, sparse_splits=row) for total, row in zip(totals, sparse)]


def write_series(folder: Path, labels: Sequence[str], steps: Iterable[Sequence[Floats]], session: str) -> None:
    """Writes a trace for each row into `folder`. A step is a sequence of phases, each [sender, receiver] in bytes.

    `labels` names the rows. It is read only after the last step, so the caller may fill it while yielding the steps.
    """
    writer = RunWriter(folder)
    for number, phases in enumerate(steps):
        groups = (Group("matrix", pack_ranks(range(len(phases[0]))), "matrix"),)
        for rank, transfers in enumerate(zip(*map(_transfers, phases))):
            writer.add(rank, RankStep(number, groups, transfers))
    writer.finish(
        [
            RankHeader(TRACE_FORMAT, rank, len(labels), name, session, {LABEL_VARIABLE: name})
            for rank, name in enumerate(labels)
        ]
    )
