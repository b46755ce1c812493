"""Demand matrices from a file of any format."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.importers.source import Progress, open_source, recognise
from spectra_torch.importers.tables.arrays import open_series
from spectra_torch.importers.tables.cells import read_text_table, read_workbook
from spectra_torch.importers.tables.numerals import DecimalMark
from spectra_torch.scheduling.demand import checked_demand
from spectra_torch.scheduling.model import Floats


@dataclass(frozen=True)
class Reading:
    """How to read a file's numbers."""

    scale: float = 1.0
    decimal: DecimalMark | None = None

    def __post_init__(self) -> None:
        if not 0 < self.scale < 1e15:
            raise InputError(f"--scale must be a positive number, not {self.scale}")


@dataclass(frozen=True)
class Matrices:
    labels: tuple[str, ...]
    step_count: int
    steps: Iterator[list[Floats]]  # each step's phases, in bytes


def numbered_racks(count: int) -> tuple[str, ...]:
    return tuple(f"r{index}" for index in range(count))


def in_racks(matrix: Floats, rows_per_rack: int) -> Floats:
    starts = np.arange(0, len(matrix), rows_per_rack)
    summed = np.add.reduceat(np.add.reduceat(matrix, starts, axis=0), starts, axis=1)
    np.fill_diagonal(summed, 0)
    return summed


@contextmanager
def open_matrices(path: Path, reading: Reading, on_progress: Progress = lambda amount: None) -> Iterator[Matrices]:
    def scaled(steps: Iterable[Iterable[Floats]]) -> Iterator[list[Floats]]:
        return ([m if reading.scale == 1 else checked_demand(m * reading.scale) for m in phases] for phases in steps)

    with open_source(path, on_progress) as stream:
        kind = recognise(stream)
        if kind == "array":
            with open_series(stream) as series:
                yield Matrices(numbered_racks(series.shape[-1]), series.step_count, scaled(series.steps()))
        elif kind in ("text", "workbook"):
            marks: Sequence[DecimalMark] = [reading.decimal] if reading.decimal else ["point", "comma"]
            table = (read_text_table if kind == "text" else read_workbook)(stream, marks)
            yield Matrices(table.labels or numbered_racks(table.steps.shape[-1]), len(table.steps), scaled(table.steps))
        else:
            raise InputError(f"it is a PyTorch {kind}: make a run of it with `spectra import` first")
