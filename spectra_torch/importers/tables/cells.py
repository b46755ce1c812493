"""What a table's cells mean: its numbers, its labels and its units."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError
from spectra_torch.scheduling.limits import MAX_ENTRY, MAX_PORTS, SUM_IT

DecimalMark = Literal["point", "comma"]
Cell = str | float
Role = Literal["sender", "receiver"]

_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
SUM_IT_FIRST = f"{SUM_IT} in the file itself, since --ranks-per-rack applies only once it is read"
_MAX_SCALE = 1e15  # far past a unit of terabytes
_NAMED_IN_A_NOTE = 5
_QUOTED_CHARACTERS = 40

_ROLE_OF: dict[str, Role] = {
    **dict.fromkeys(["src", "source", "sources", "from", "sender", "senders", "origin", "tx"], "sender"),
    **dict.fromkeys(["send", "sending"], "sender"),
    **dict.fromkeys(["dst", "dest", "destination", "destinations", "to", "receiver", "receivers"], "receiver"),
    **dict.fromkeys(["target", "targets", "rx", "recv", "receive", "receiving"], "receiver"),
}
_PREFIX = re.compile(rf"({'|'.join(_ROLE_OF)})(?:[ _:-]+(?=.)|(?=\d))")
_TOTALS = {"total", "totals", "sum", "grand total", "row total", "column total", "subtotal", "all"}

_UNIT = re.compile(
    r"\b(?:(?P<prefix>[kmgt])(?P<binary>i)?|(?P<word>kilo|mega|giga|tera) ?)?"
    r"(?P<base>bytes?|bits?|b)(?P<rate>ps|/s(?:ec)?)?\b",
    re.IGNORECASE,
)
# Cells of a row of units that say nothing of bytes.
_OTHER_UNITS = re.compile(r"[-–]|[(\[].*[)\]]|units?|ids?|names?|racks?|ranks?|tokens?|text|str(ing)?|int|float", re.I)


class Ambiguous(InputError):
    """The file was understood, and is unclear or wrong. No other way to split it into cells should be tried."""


@dataclass(frozen=True)
class MatrixOptions:
    """What the user says of a matrix. `scale` is the bytes in one unit, and a `decimal` of None tries both marks."""

    scale: float = 1.0
    decimal: DecimalMark | None = None
    rows_per_rack: int = 1

    def __post_init__(self) -> None:
        if not 0 < self.scale < _MAX_SCALE:
            limit = f" below {_MAX_SCALE:g}" if self.scale >= _MAX_SCALE else ""
            raise InputError(f"--scale must be a positive number{limit}, not {self.scale}")

    def grouped_by(self, rows_per_rack: int | None) -> "MatrixOptions":
        return replace(self, rows_per_rack=rows_per_rack or 1)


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


class Notes:
    """What the user is told of a table: how it was understood, and every filled cell that is no label and no size."""

    def __init__(self) -> None:
        self.on_units: list[str] = []
        self._remarks: list[str] = []
        self._left_out: dict[str, list[str]] = defaultdict(list)

    def remark(self, text: str) -> None:
        self._remarks.append(text)

    def leave_out(self, what: str, where: str) -> None:
        self._left_out[what].append(where)

    def lines(self) -> list[str]:
        parts = []
        for what, places in self._left_out.items():
            more = f" and {len(places) - _NAMED_IN_A_NOTE:,} more" if len(places) > _NAMED_IN_A_NOTE else ""
            parts.append(f"{', '.join(places[:_NAMED_IN_A_NOTE])}{more} ({what})")
        left_out = [f"left out: {'; '.join(parts)}"] if parts else []
        return [*self.on_units, *self._remarks, *left_out]


@dataclass(frozen=True)
class ParsedTable:
    labels: tuple[str, ...] | None  # None if the rows are unnamed, or just numbered from 0
    steps: Floats  # [step, phase, n, n]
    layout: str  # in words
    notes: Notes


def check_rows(n: int) -> None:
    if n > MAX_PORTS:
        raise Ambiguous(f"a matrix of {n:,} rows is past the limit of {MAX_PORTS:,}: {SUM_IT_FIRST}")


def quoted(cell: Cell) -> str:
    return f"{cell!r:.{_QUOTED_CHARACTERS}}"


@cache
def _number_pattern(mark: DecimalMark) -> re.Pattern[str]:
    """Returns the pattern of a number, in four groups: sign, whole part as it is grouped, fraction and exponent."""
    decimal, thousands = (".", ",") if mark == "point" else (",", ".")
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}'’_ \u00a0\u202f\u2009]\d{{3}})+"
    in_lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    sign = r"[+\-−]?"
    whole = rf"{grouped}{in_lakhs}|\d+|(?=[{decimal}]\d)"  # the last is the empty whole part of ".5"
    return re.compile(rf"({sign})({whole})(?:[{decimal}](\d*))?([eE][+-]?\d+)?")


def _to_number(cell: Cell, mark: DecimalMark) -> float | None:
    """Returns the cell's value when read with this decimal mark, or None if it is then no number."""
    if not isinstance(cell, str) or cell.isdecimal() or _NOT_FINITE.fullmatch(cell):
        return float(cell)
    match = _number_pattern(mark).fullmatch(cell)
    if match is None:
        return None
    sign, whole, fraction, exponent = match.groups("")
    digits = re.sub(r"\D", "", whole)
    return float(f"{sign.replace('−', '-')}0{digits}.{fraction}{exponent}")


def is_number(cell: Cell) -> bool:
    return _to_number(cell, "point") is not None or _to_number(cell, "comma") is not None


def _numbers(rows: Sequence[Row], columns: Sequence[int], mark: DecimalMark) -> Floats:
    """Returns the cells' values [row, column], with NaN for each that is no number, and infinity for "nan"."""
    values = np.empty((len(rows), len(columns)))
    for index, row in enumerate(rows):  # a Python object for each entry of a large matrix would take gigabytes
        cells = list(map(row.at, columns))
        value_of = {cell: _to_number(cell, mark) for cell in set(cells)}
        value_of |= {cell: math.inf for cell, value in value_of.items() if value is not None and math.isnan(value)}
        values[index] = list(map(value_of.get, cells))  # NumPy stores None as NaN
    return values


def sizes_in(rows: Sequence[Row], columns: Sequence[int], options: MatrixOptions) -> Floats:
    """Returns the cells' values [row, column]. One decimal mark must fit them all.

    Raises InputError at the first cell that is no valid size, and Ambiguous if two marks fit and disagree.
    """

    def fault(place: Sequence[int], what: str) -> str:
        row, column = rows[place[0]], columns[place[1]]
        shown = "an empty cell" if row.at(column) == "" else quoted(row.at(column))
        return f"line {row.line}, column {column + 1}: {shown} {what}"

    by_mark = [_numbers(rows, columns, options.decimal or "point")]
    texts = (cell for row in rows for cell in set(map(row.at, columns)) if isinstance(cell, str))
    if options.decimal is None and any("." in text or "," in text for text in texts):
        by_mark.append(_numbers(rows, columns, "comma"))
    complete = [values for values in by_mark if not np.isnan(values).any()]
    if not complete:
        row, column = np.argwhere(min(map(np.isnan, by_mark), key=np.count_nonzero))[0]
        cell = rows[row].at(columns[column])
        what = "mixes decimal marks with the rest" if is_number(cell) else "is not a number"
        remedy = "write 0 where nothing is sent" if cell == "" else "correct that cell"
        raise InputError(fault((row, column), f"{what}: {remedy}"))
    values, with_comma = complete[0], complete[-1]
    for place in map(tuple, np.argwhere((values < 0) | (values > MAX_ENTRY))[:1]):
        what = "is negative" if values[place] < 0 else "is NaN or too large"
        raise InputError(fault(place, f"{what}: correct that cell"))
    for place in map(tuple, np.argwhere(values != with_comma)[:1]):
        both = f"{values[place]:g} with a decimal point, {with_comma[place]:g} with a decimal comma"
        raise Ambiguous(fault(place, f"is ambiguous: {both}. Add --decimal point or --decimal comma"))
    return values


def label_of(cell: Cell) -> str:
    """Returns the cell as a name, without the apostrophe that keeps a label as text in a spreadsheet."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"  # a float holds 15 decimal digits exactly, and 3.0 is named "3"
    if whole := re.fullmatch(r"(\d+)\.0", cell):  # as pandas writes a column of whole numbers that has had a gap
        return whole[1]
    return unicodedata.normalize("NFC", cell.removeprefix("'"))


def _spaced(cell: Cell) -> str:
    """Returns the label with spaces for underscores and at the humps of camel case, but not in a unit like `MiB`."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label_of(cell)).replace("_", " ")


def words_of(cell: Cell) -> list[str]:
    """Returns the cell's words in lower case. `srcRack`, `src_rack` and `Src rack` have the same."""
    return re.findall(r"[^\W\d]+", _spaced(cell).casefold())


def roles_in(cell: Cell) -> list[Role]:
    return [_ROLE_OF[word] for word in words_of(cell) if word in _ROLE_OF]


def opposite(role: Role) -> Role:
    return "receiver" if role == "sender" else "sender"


def role_of_rows(corner: Cell) -> list[Role]:
    """Returns the rows' role, if the corner names one. `from\\to` names the rows first, but `cols=src` does not."""
    words, first = words_of(corner), roles_in(corner)[:1]
    if words == ["to"]:
        raise Ambiguous("its corner says 'to', which could be of the rows or the columns: write from\\to or to\\from")
    axis = next((word for word in words if re.fullmatch(r"(row|col|column)s?", word)), "row")
    return first if axis.startswith("row") else list(map(opposite, first))


def role_of_title(cell: Cell) -> Role | None:
    """Returns the role in an axis's title, like `Source rack`."""
    roles = roles_in(cell)
    return roles[0] if len(roles) == 1 and len(words_of(cell)) <= 2 else None


def key_of(label: str) -> str:
    """Returns the label without case, extra spaces or a prefix like "src", so that a row's matches its column's."""
    plain = " ".join(label.casefold().split())
    prefix = _PREFIX.match(plain)
    return plain[prefix.end() :] if prefix else plain


def role_by_prefix(labels: Sequence[str]) -> Role | None:
    prefixes = [_PREFIX.match(label.casefold()) for label in labels]
    roles = {_ROLE_OF[prefix[1]] if prefix else None for prefix in prefixes}
    return roles.pop() if len(roles) == 1 else None


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold().rstrip(": ") in _TOTALS


def counts_up(labels: Sequence[str]) -> bool:
    """Returns whether the labels count up by one, from 0 or from 1."""
    return any(list(labels) == [str(first + step) for step in range(len(labels))] for first in (0, 1))


def unless_only_numbered(labels: Sequence[str]) -> tuple[str, ...] | None:
    """Returns the labels, or None if they only number the rows from 0."""
    return None if list(labels) == [str(index) for index in range(len(labels))] else tuple(labels)


def bytes_in_unit(cell: Cell) -> float | None:
    """Returns the bytes in the unit that the cell names, as `MB` or `size (GiB)` do. A rate raises Ambiguous."""
    for match in _UNIT.finditer(_spaced(cell)):
        prefix = match["prefix"] or match["word"]
        if match["base"] == "b" and not prefix and not match["rate"]:  # far likelier a rack's name than a bit
            continue
        if match["rate"]:
            raise Ambiguous(
                f"{quoted(cell)} is a rate, and demand is bytes in one step: multiply it by the step's time"
            )
        # `Gb` is bits, but `size_gb` is only a name in lower case.
        is_bits = match["base"].lower().startswith("bit") or (match["base"] == "b" and prefix[0].isupper())
        power = "kmgt".index(prefix[0].lower()) + 1 if prefix else 0
        if power or is_bits or not _UNIT.search(_spaced(cell), match.end()):  # `bytes (MB)` is MB
            return (1024 if match["binary"] else 1000) ** power / (8 if is_bits else 1)
    return None


def is_row_of_units(row: Row) -> bool:
    """Returns whether the row holds only units, or a title and then one unit for every column."""
    cells = [label_of(cell) for cell in row.filled]
    units = [bool(_OTHER_UNITS.fullmatch(cell) or (cell != "b" and _UNIT.fullmatch(cell))) for cell in cells]
    return row.is_text and (all(units) or (len(cells) > 2 and all(units[1:]) and len(set(cells[1:])) == 1))


def stated_scale(cells: Iterable[Cell], options: MatrixOptions, notes: Notes) -> float:
    """Returns the factor, beyond --scale, that turns numbers in the one unit that `cells` name into bytes."""
    named = {size: cell for cell in cells if (size := bytes_in_unit(cell)) is not None}
    if len(named) > 1:
        raise Ambiguous(f"its units differ: {' and '.join(map(quoted, named.values()))}. Convert it to one")
    size, cell = next(iter(named.items()), (1.0, ""))
    if size == 1:
        return 1.0
    if options.scale not in (1, size):
        raise Ambiguous(f"it says {quoted(cell)}, and --scale says {options.scale:g} bytes: leave out one")
    notes.on_units.append(f"its numbers are in units of {size:,.10g} bytes, as {quoted(cell)} says")
    return size / options.scale


def mention_units(rows: Iterable[Row], options: MatrixOptions, notes: Notes) -> None:
    """Notes the first unit in these titles. A title may name a unit for any reason, so that is never applied."""
    if notes.on_units or options.scale != 1:
        return
    for row in rows:
        for cell in row.filled:
            match = _UNIT.search(_spaced(cell))
            if match and (match["prefix"] or match["word"]):
                text = f"line {row.line} mentions {match[0]}, but the numbers are read as bytes"
                notes.on_units.append(f"{text}: if they are not, give the bytes in a unit as --scale")
                return
