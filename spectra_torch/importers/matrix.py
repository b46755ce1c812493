"""Demand matrices from files."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.files import read_text
from spectra_torch.scheduling.demand import checked_demand
from spectra_torch.scheduling.model import Floats


@dataclass(frozen=True)
class Matrix:
    labels: tuple[str, ...]
    bytes: Floats

    def in_racks(self, rows_per_rack: int | None) -> "Matrix":
        starts = np.arange(0, len(self.labels), rows_per_rack or 1)
        summed = np.add.reduceat(np.add.reduceat(self.bytes, starts, axis=0), starts, axis=1)
        np.fill_diagonal(summed, 0)
        return Matrix(tuple(f"r{index}" for index in range(len(starts))), summed)


def read_matrix(path: Path) -> Matrix:
    try:
        if path.suffix.lower() == ".npy":
            cells = np.load(path, allow_pickle=False)
        elif (text := read_text(path, 200_000_000).strip()).startswith("["):
            cells = json.loads(text)
        else:
            cells = [[float(cell) for cell in row] for row in csv.reader(text.splitlines()) if row]
        matrix = checked_demand(cells)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return Matrix(tuple(f"r{index}" for index in range(len(matrix))), matrix)
