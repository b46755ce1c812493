"""Rows of cells, the table that they hold, and the account of whatever in them was not used."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError
from spectra_torch.importers.tables.numerals import Cell, DecimalMark, is_number, to_number
from spectra_torch.scheduling.demand import MAX_ENTRY, MAX_PORTS, SUM_IT

SUM_IT_FIRST = f"{SUM_IT} in the file itself, since --ranks-per-rack applies only once it is read"
_MAX_SCALE = 1e15  # far past a unit of terabytes
_NAMED_IN_A_NOTE = 5
_QUOTED_CHARACTERS = 40


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def is_text(self) -> bool:
        return not any(map(is_number, self.cells))


class Ambiguous(InputError):
    """The file was understood, and is unclear or wrong. No other way to split it into cells should be tried."""


@dataclass(frozen=True)
class Reading:
    """How to read a file. `scale` is the bytes in one unit, and a `decimal` of None tries both marks."""

    scale: float = 1.0
    decimal: DecimalMark | None = None
    numbers_are_places: bool = False  # rows will be grouped by position, so a number that is absent keeps its row

    def __post_init__(self) -> None:
        if not 0 < self.scale < _MAX_SCALE:
            limit = f" below {_MAX_SCALE:g}" if self.scale >= _MAX_SCALE else ""
            raise InputError(f"--scale must be a positive number{limit}, not {self.scale}")

    def grouped_by(self, rows_per_rack: int | None) -> "Reading":
        return replace(self, numbers_are_places=(rows_per_rack or 1) > 1)


@dataclass(frozen=True)
class Table:
    labels: tuple[str, ...] | None  # None if the rows are unnamed, or just numbered from 0
    steps: Floats  # [step, phase, n, n]
    layout: str  # in words
    notes: tuple[str, ...] = ()


def check_rows(n: int) -> None:
    if n > MAX_PORTS:
        raise Ambiguous(f"a matrix of {n:,} rows is past the limit of {MAX_PORTS:,}: {SUM_IT_FIRST}")


def quoted(cell: Cell) -> str:
    return f"{cell!r:.{_QUOTED_CHARACTERS}}"


@dataclass
class Account:
    """Every filled cell that is no label and no size is entered here, and the user is told."""

    remarks: list[str] = field(default_factory=list)
    has_told_of_a_unit: bool = False
    _left_out: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def leave_out(self, what: str, where: str) -> None:
        self._left_out[what].append(where)

    def notes(self) -> tuple[str, ...]:
        parts = []
        for what, places in self._left_out.items():
            more = f" and {len(places) - _NAMED_IN_A_NOTE:,} more" if len(places) > _NAMED_IN_A_NOTE else ""
            parts.append(f"{', '.join(places[:_NAMED_IN_A_NOTE])}{more} ({what})")
        return (*self.remarks, *([f"left out: {'; '.join(parts)}"] if parts else []))


def sizes_in(rows: Sequence[Row], columns: Sequence[int], marks: Sequence[DecimalMark]) -> Floats:
    """[rows, columns]. One of the decimal marks must fit them all.

    Raises InputError at the first cell that is no valid size, and Ambiguous if two marks fit and disagree.
    """

    def fault(place: tuple[int, ...], what: str) -> str:
        row, column = rows[place[0]], columns[place[1]]
        shown = "an empty cell" if row.at(column) == "" else quoted(row.at(column))
        return f"line {row.line}, column {column + 1}: {shown} {what}"

    readings = [_read(rows, columns, marks[0])]
    if len(marks) > 1 and readings[0].depends_on_mark:
        readings.append(_read(rows, columns, marks[1]))
    complete = [reading.values for reading in readings if not reading.unread]
    if not complete:
        row, column = min(readings, key=lambda reading: reading.unread).first_unread
        mixes = is_number(rows[row].at(columns[column]))
        what = "mixes decimal marks with the rest" if mixes else "is not a number"
        remedy = "write 0 where nothing is sent" if rows[row].at(columns[column]) == "" else "correct that cell"
        raise InputError(fault((row, column), f"{what}: {remedy}"))
    values, with_comma = complete[0], complete[-1]
    for place in map(tuple, np.argwhere(~((values >= 0) & (values <= MAX_ENTRY)))[:1]):
        what = "is negative" if values[place] < 0 else "is NaN or too large"
        raise InputError(fault(place, f"{what}: correct that cell"))
    for place in map(tuple, np.argwhere(values != with_comma)[:1]):
        both = f"{values[place]:g} with a decimal point, {with_comma[place]:g} with a decimal comma"
        raise Ambiguous(fault(place, f"is ambiguous: {both}. Add --decimal point or --decimal comma"))
    return values


class _Numbers(NamedTuple):
    values: Floats
    unread: int
    first_unread: tuple[int, int]
    depends_on_mark: bool


def _read(rows: Sequence[Row], columns: Sequence[int], mark: DecimalMark) -> _Numbers:
    """A row at a time, since a Python object for each entry of a large matrix would take gigabytes."""
    values = np.empty((len(rows), len(columns)))
    unread, first_unread, depends_on_mark = 0, (0, 0), False
    for index, row in enumerate(rows):
        cells = list(map(row.at, columns))
        number_of = {cell: to_number(cell, mark) for cell in set(cells)}
        depends_on_mark |= any(isinstance(cell, str) and ("." in cell or "," in cell) for cell in number_of)
        numbers = list(map(number_of.__getitem__, cells))
        if None in number_of.values():
            first_unread = first_unread if unread else (index, numbers.index(None))
            unread += numbers.count(None)
        else:
            values[index] = numbers
    return _Numbers(values, unread, first_unread, depends_on_mark)
