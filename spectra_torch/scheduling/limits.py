"""What counts as a demand matrix, and how large one may be."""

import numpy as np
from numpy.typing import ArrayLike

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError

# matching.py packs a column's number into 12 bits.
MAX_PORTS = 4096
# Far enough below the largest float that no sum of entries overflows.
MAX_ENTRY = 1e290
# Entries times the degree. Dense demand reaches it at n = 1,260.
MAX_WORK = 2_000_000_000
SUM_IT = "sum its rows into fewer, larger racks"


def check_size(n: int) -> None:
    if n > MAX_PORTS:
        raise InputError(f"a matrix of {n:,} rows is past the limit of {MAX_PORTS:,}: {SUM_IT}")


def check_work(entries: int, degree: int) -> None:
    """Raises InputError if a matrix with so many entries, and so many in its fullest line, would take too long."""
    if entries * degree > MAX_WORK:
        fault = f"{entries:,} entries x degree {degree:,} is past the limit of {MAX_WORK:,}"
        raise InputError(f"{fault}: {SUM_IT}, as --ranks-per-rack does")


def check_density(matrix: Floats) -> None:
    """Raises InputError if `matrix` would take too long. Call it before planning, which takes far more memory."""
    if matrix.size * len(matrix) > MAX_WORK:
        present = matrix > 0
        check_work(int(present.sum()), int(max(present.sum(axis=0).max(), present.sum(axis=1).max())))


def checked_demand(demand: ArrayLike) -> Floats:
    """Returns `demand` as an n x n float array, or raises InputError, which names the first bad cell."""
    try:
        matrix = np.asarray(demand)
    except (ValueError, TypeError, RuntimeError):
        raise InputError("demand must be a square table of numbers, with rows of equal length") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"demand must be a square matrix, not of shape {matrix.shape}")
    check_size(len(matrix))
    if matrix.dtype.kind not in "buif":
        found = "complex ones" if matrix.dtype.kind == "c" else "text or gaps"
        raise InputError(f"demand must hold real numbers, not {found}")
    matrix = np.ascontiguousarray(matrix, dtype=np.float64)
    if not (matrix.min() >= 0 and matrix.max() <= MAX_ENTRY):
        row, column = np.argwhere(~((matrix >= 0) & (matrix <= MAX_ENTRY)))[0]
        value = matrix[row, column]
        if np.isnan(value):
            fault = "NaN"
        elif value < 0:
            fault = f"negative ({value:g})"
        else:
            fault = f"too large ({value:g})"
        raise InputError(f"demand[{row}, {column}] (row {row}, column {column}, counted from 0) is {fault}")
    return matrix
