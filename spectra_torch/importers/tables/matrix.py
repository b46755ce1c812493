"""Demand matrices from a file of any format."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError
from spectra_torch.importers.source import Progress, open_source, recognise
from spectra_torch.importers.tables.arrays import open_series
from spectra_torch.importers.tables.cells import read_text_table, read_workbook
from spectra_torch.importers.tables.sheet import Reading
from spectra_torch.scheduling.demand import checked_demand

_ARRAY = "an array, whose rows are the senders"


@dataclass(frozen=True)
class Matrices:
    """The matrices of an open file. `steps` can be iterated once, and only while the file is open."""

    labels: tuple[str, ...]
    step_count: int
    steps: Iterator[list[Floats]]  # each step's phases, each [sender, receiver] in bytes
    layout: str  # how it was read, in words
    notes: tuple[str, ...] = ()  # what was left out, or taken to be meant


def numbered_racks(count: int) -> tuple[str, ...]:
    return tuple(f"r{index}" for index in range(count))


def in_racks(matrix: Floats, rows_per_rack: int) -> Floats:
    """Sums [n, n] into [rack, rack], in the same unit, without the traffic inside a rack.

    A rack is `rows_per_rack` consecutive rows, and the last may have fewer.
    """
    starts = np.arange(0, len(matrix), rows_per_rack)
    summed = np.add.reduceat(np.add.reduceat(matrix, starts, axis=0), starts, axis=1)
    np.fill_diagonal(summed, 0)
    return summed


@contextmanager
def open_matrices(path: Path, reading: Reading, on_progress: Progress = lambda amount: None) -> Iterator[Matrices]:
    """Opens an array, text or workbook file. Raises InputError, also while iterating, if it holds no valid matrix."""

    def scaled(steps: Iterable[Iterable[Floats]]) -> Iterator[list[Floats]]:
        for phases in steps:
            if reading.scale == 1:
                yield list(phases)
            else:
                yield [checked_demand(matrix * reading.scale) for matrix in phases]

    with open_source(path, on_progress) as stream:
        kind = recognise(stream)
        if kind == "array":
            with open_series(stream) as series:
                yield Matrices(numbered_racks(series.shape[-1]), series.step_count, scaled(series.steps()), _ARRAY)
        elif kind in ("text", "workbook"):
            table = read_text_table(stream, reading) if kind == "text" else read_workbook(stream, reading)
            labels = table.labels or numbered_racks(table.steps.shape[-1])
            notes = tuple(f"{path.name}: {note}" for note in table.notes)
            yield Matrices(labels, len(table.steps), scaled(table.steps), table.layout, notes)
        else:
            raise InputError(f"it is a PyTorch {kind}: make a run of it with `spectra import` first")
