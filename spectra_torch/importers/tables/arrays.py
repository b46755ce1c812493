"""NumPy files, read a step at a time and never unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError
from spectra_torch.importers.tables.sheet import check_rows
from spectra_torch.scheduling.demand import checked_demand
from spectra_torch.units import format_bytes

# These limits are round figures, not tuned.
# Trades the longest series against the time and disk that one import can take. As float64 it is 16 GB.
MAX_SERIES_CELLS = 2_000_000_000
# Trades the largest step against memory. An array in Fortran order is read whole, so there it limits the file.
_MAX_BYTES_AT_ONCE = 1_000_000_000
# Only this many arrays of an .npz are looked at, since each is held open. One matrix and a few extras is the usual.
_MAX_ARRAYS = 100


@dataclass(frozen=True)
class Series:
    """Matrices of shape [n, n], [step, n, n] or [step, phase, n, n], in an open stream.

    Get one from `open_series`, and iterate `steps` once, before that closes it.
    """

    stream: IO[bytes]
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @property
    def step_count(self) -> int:
        return self.shape[0] if len(self.shape) > 2 else 1

    def _read(self, shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape) * self.dtype.itemsize
        if size > _MAX_BYTES_AT_ONCE:
            raise InputError(
                f"reading it needs {format_bytes(size)} at once, past the limit of {format_bytes(_MAX_BYTES_AT_ONCE)}: "
                "save it in C order, with fewer phases in a step"
            )
        data = self.stream.read(size)
        if len(data) < size:
            raise InputError("the file is cut short: copy or save it again")
        return np.frombuffer(data, self.dtype).reshape(shape, order="F" if self.fortran_order else "C")

    def steps(self) -> Iterator[list[Floats]]:
        """Yields each step's phases, each [n, n] in the file's own unit. Raises InputError at an invalid one."""
        n = self.shape[-1]
        if self.fortran_order or len(self.shape) == 2:
            blocks = iter(self._read(self.shape).reshape(self.step_count, -1, n, n))
        else:
            blocks = (self._read(self.shape[1:]).reshape(-1, n, n) for _ in range(self.step_count))
        for step, block in enumerate(blocks):
            phases = []
            for phase, matrix in enumerate(block):
                try:
                    phases.append(checked_demand(matrix))
                except InputError as error:
                    raise InputError(f"{self._place(step, phase)}{error}") from None
            yield phases

    def _place(self, step: int, phase: int) -> str:
        """The start of a message about one matrix. It names only the axes that the file has."""
        if len(self.shape) == 4:
            return f"step {step}, phase {phase}, "
        if len(self.shape) == 3:
            return f"step {step}, "
        return ""


def _header(stream: IO[bytes]) -> Series:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran_order, dtype = read(stream)
    return Series(stream, shape, fortran_order, dtype)


def _fault(series: Series) -> str | None:
    """Why the array is not a series of matrices, or None if it is one."""
    if series.dtype.kind not in "buif":
        held = "pickled objects, which are never loaded" if series.dtype.hasobject else "no numbers"
        return f"it holds {held}: save an array of integers or floats"
    if not 2 <= len(series.shape) <= 4 or series.shape[-1] != series.shape[-2] or min(series.shape) < 1:
        return f"its shape is {series.shape}, but must be square: [n, n], [step, n, n] or [step, phase, n, n]"
    return None


def _only_series(archive: zipfile.ZipFile, stack: ExitStack) -> Series:
    names = [name for name in archive.namelist() if name.endswith(".npy")][:_MAX_ARRAYS]
    found = {name.removesuffix(".npy"): _header(stack.enter_context(archive.open(name))) for name in names}
    usable = [name for name, series in found.items() if len(found) == 1 or not _fault(series)]
    if len(usable) != 1:
        held = ", ".join(found) or "no array"
        raise InputError(f"expected one array of square matrices, but it holds {held}: save that one alone")
    return found[usable[0]]


@contextmanager
def open_series(stream: IO[bytes]) -> Iterator[Series]:
    """Opens an .npy, or the one array of square matrices in an .npz. Raises InputError if there is no such array."""
    try:
        with ExitStack() as stack:
            zipped = stream.read(2) == b"PK"
            stream.seek(0)
            if zipped:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                series = _only_series(archive, stack)
            else:
                series = _header(stream)
            if fault := _fault(series):
                raise InputError(fault)
            check_rows(series.shape[-1])
            if math.prod(series.shape) > MAX_SERIES_CELLS:
                raise InputError(
                    f"its shape {series.shape} is past the limit of {MAX_SERIES_CELLS:,} cells: keep fewer steps"
                )
            yield series
    except InputError:
        raise
    except (ValueError, SyntaxError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise InputError(f"it is damaged or cut short: {error}") from None
