"""Finds the matrix in a grid of cells: past titles and totals, with or without labels, or as a list of pairs."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from spectra_torch.config.hostlists import in_natural_order
from spectra_torch.errors import InputError
from spectra_torch.importers.tables.numerals import Cell, DecimalMark, is_number, to_number
from spectra_torch.scheduling.demand import MAX_ENTRY, check_size
from spectra_torch.scheduling.model import Floats

# A short list of pairs can name large matrices, all held at once. This round figure keeps them to 800 MB of float64.
_MAX_CELLS = 100_000_000
# How far to look. Further copes with odder layouts, but costs time on large tables. Round figures, not tuned.
_PROSE_SAMPLE_CELLS = 50  # of a row, to tell words from numbers
_TITLE_SAMPLE_CELLS = 20  # of a row, for a second filled cell, which a title lacks
_LIST_HEADER_CELLS = 20  # of a row, for the names of a list's columns
_LIST_HEADER_ROWS = 20  # for the header of a list
_TOTALS_HEADER_ROWS = 10  # for a header that ends in "total"

_TOTALS = {"total", "totals", "sum", "grand total", "row total", "column total"}
_LIST_COLUMNS = {
    "src": r"(src|source|from|sender)([ _-]?(rack|rank|id))?",
    "dst": r"(dst|dest|destination|to|receiver|target)([ _-]?(rack|rank|id))?",
    "bytes": r"(n|num_|total_)?bytes|size|value|demand|tokens|weight|count",
    "step": r"step|iteration",
}


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class Ambiguous(InputError):
    """The file was understood, in more than one way."""


@dataclass(frozen=True)
class Table:
    labels: tuple[str, ...] | None  # None if the rows are unnamed, or just numbered from 0
    steps: Floats  # [step, phase, n, n]


class _ListColumns(NamedTuple):
    """Where a list of pairs has each of its columns, counted from 0."""

    sender: int
    receiver: int
    size: int
    step: int | None = None


# A cell with its line and its column, both as a message names them. A plain tuple, as there is one for each entry.
_PlacedCell = tuple[int, int, Cell]


def _label(cell: Cell) -> str:
    """The cell as a name, without the apostrophe that keeps a label as text in a spreadsheet."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.removeprefix("'"))
    return f"{cell:.15g}"  # a float holds 15 decimal digits exactly, and 3.0 is named "3"


def _key(label: str) -> str:
    """The label without case, extra spaces or a prefix like "src", so that a row's label matches its column's."""
    return re.sub(r"^(src|dst|from|to)[ _:-]*(?=.)", "", " ".join(label.casefold().split()))


def _counts(cells: Sequence[Cell]) -> bool:
    """Whether the cells count up by one, from 0 or from 1."""
    labels = [_label(cell) for cell in cells]
    return any(labels == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def _is_prose(cells: Sequence[Cell]) -> bool:
    """Whether the first filled cell, and most of the filled cells, are not numbers."""
    filled = [cell for cell in cells[:_PROSE_SAMPLE_CELLS] if cell != ""]
    if is_number(filled[0]):
        return False
    numbers = [cell for cell in filled if is_number(cell)]
    return len(numbers) < len(filled) / 2


def _is_title(row: Row) -> bool:
    filled = [cell for cell in row.cells[:_TITLE_SAMPLE_CELLS] if cell != ""]
    return len(filled) <= 1 and not is_number(row.cells[-1])


def _first_filled(row: Row) -> int:
    return next(at for at, cell in enumerate(row.cells) if cell != "")


def _trimmed(rows: Iterable[Row]) -> list[Row]:
    """The rows without empty ones and one-cell titles, and without the empty columns on either side."""
    kept = [row for row in rows if any(cell != "" for cell in row.cells)]
    for row in kept:
        while row.cells[-1] == "":
            row.cells.pop()
    kept = [row for row in kept if not _is_title(row)]
    margin = min(map(_first_filled, kept), default=0)
    return [Row(row.line, row.cells[margin:]) for row in kept] if margin else kept


def _values(cells: Sequence[_PlacedCell], marks: Sequence[DecimalMark]) -> Floats:
    """The cells' numbers, of shape [len(cells)]. One of the decimal marks must fit them all.

    Raises InputError at the first cell that is no valid size, and Ambiguous if two marks fit and disagree.
    """
    readings = [[to_number(cell, marks[0]) for _, _, cell in cells]]
    if len(marks) > 1 and any(isinstance(cell, str) and not cell.isdecimal() for _, _, cell in cells):
        readings.append([to_number(cell, marks[1]) for _, _, cell in cells])
    complete = [np.array(reading, float) for reading in readings if None not in reading]

    def fault(index: int, what: str) -> str:
        line, column, cell = cells[index]
        shown = "an empty cell" if cell == "" else f"{cell!r:.40}"  # cut, to keep the message to a line
        return f"line {line}, column {column}: {shown} {what}"

    if not complete:
        closest = min(readings, key=lambda reading: reading.count(None))
        index = closest.index(None)
        _, _, cell = cells[index]
        raise InputError(fault(index, "mixes decimal marks with the rest" if is_number(cell) else "is not a number"))
    values = complete[0]
    valid = (values >= 0) & (values <= MAX_ENTRY)
    if not valid.all():
        index = np.flatnonzero(~valid)[0]
        raise InputError(fault(index, "is negative" if values[index] < 0 else "is NaN or too large"))
    with_comma = complete[-1]  # the same reading, if only one is complete
    differing = np.flatnonzero(values != with_comma)
    if differing.size:
        index = differing[0]
        both = f"is ambiguous: {values[index]:g} with a decimal point, {with_comma[index]:g} with a decimal comma"
        raise Ambiguous(fault(index, f"{both}. Add --decimal point or --decimal comma"))
    return values


def _named(labels: Sequence[str]) -> tuple[str, ...] | None:
    """The labels, or None if they only number the rows from 0."""
    return None if list(labels) == [str(index) for index in range(len(labels))] else tuple(labels)


def _list_columns(header: Row) -> _ListColumns | None:
    """The columns that this row names, or None if it is not the header of a list of pairs."""
    names = [_label(cell).casefold() for cell in header.cells[:_LIST_HEADER_CELLS]]
    found: dict[str, int] = {}
    for key, pattern in _LIST_COLUMNS.items():
        for at, name in enumerate(names):
            if re.fullmatch(pattern, name):
                found.setdefault(key, at)
    if "bytes" in names:
        found["bytes"] = names.index("bytes")
    if not {"src", "dst"} <= found.keys():
        return None
    if "bytes" not in found:
        raise Ambiguous(f"line {header.line}: a list of pairs needs a column named bytes")
    return _ListColumns(sender=found["src"], receiver=found["dst"], size=found["bytes"], step=found.get("step"))


def _list_labels(names: list[str]) -> list[str]:
    """Each rack that a list names, once, in natural order and in its first spelling."""
    spellings = {name.casefold(): name for name in reversed(names)}
    labels = sorted(spellings.values(), key=in_natural_order)
    if all(label.isdecimal() and label == str(int(label)) for label in labels):  # so an idle rack keeps its place
        first = 1 if labels[0] == "1" else 0
        last = int(labels[-1])
        check_size(last)
        labels = [str(number) for number in range(first, last + 1)]
    check_size(len(labels))
    return labels


def _column_values(rows: Sequence[Row], column: int, marks: Sequence[DecimalMark]) -> Floats:
    return _values([(row.line, column + 1, row.cells[column]) for row in rows], marks)


def _from_list(rows: Sequence[Row], at: _ListColumns, marks: Sequence[DecimalMark]) -> Table:
    """From rows that each hold a sender, a receiver, a size and maybe a step. A pair that is listed twice is summed."""
    rows = [row for row in rows if _label(row.cells[0]).casefold() not in _TOTALS]
    last_column = max(column for column in at if column is not None)
    for row in rows:
        if len(row.cells) <= last_column or "" in (row.cells[at.sender], row.cells[at.receiver]):
            raise InputError(f"line {row.line} lacks a sender, a receiver or a size")
    if not rows:
        raise InputError("the list of pairs is empty")
    senders = [_label(row.cells[at.sender]) for row in rows]
    receivers = [_label(row.cells[at.receiver]) for row in rows]
    labels = _list_labels(senders + receivers)
    position = {label.casefold(): index for index, label in enumerate(labels)}
    sizes = _column_values(rows, at.size, marks)
    step_numbers = np.zeros(len(rows)) if at.step is None else _column_values(rows, at.step, marks)
    _, steps = np.unique(step_numbers, return_inverse=True)
    if (steps.max() + 1) * len(labels) ** 2 > _MAX_CELLS:
        raise InputError(f"its steps are past the limit of {_MAX_CELLS:,} cells for a list: save them as .npy")
    matrices = np.zeros((steps.max() + 1, len(labels), len(labels)))
    sender_at = np.array([position[label.casefold()] for label in senders])
    receiver_at = np.array([position[label.casefold()] for label in receivers])
    np.add.at(matrices, (steps, sender_at, receiver_at), sizes)
    return Table(_named(labels), matrices[:, None])


def _split_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of numbers under it. Titles above them are dropped."""
    titles = 0
    while titles < len(rows) and rows[titles].cells[0] != "" and _is_prose(rows[titles].cells):
        titles += 1
    if titles == len(rows):
        raise InputError("it holds no table of numbers")
    first = rows[titles]
    cells = first.cells
    below = rows[titles + 1 :]
    has_corner = not is_number(cells[0]) and len(cells) == len(below) + 1 and len(cells) > 2
    if (cells[0] == "" and (has_corner or _is_prose(cells))) or (has_corner and _counts(cells[1:])):
        return first, below
    if len(cells) == len(below) > 1 and _counts(cells) and _label(cells[0]) == "0":
        return first, below
    if has_corner and sorted(map(_label, cells[1:])) == sorted(_label(row.cells[0]) for row in below):
        return first, below
    # Prose as wide as the table is its header; anything else is a title.
    width = max(len(row.cells) for row in rows[titles:])
    if titles and len(rows[titles - 1].cells) in (width, width - 1):
        return rows[titles - 1], rows[titles:]
    return None, rows[titles:]


def _without_totals(rows: list[Row]) -> list[Row]:
    rows = [row for row in rows if _label(row.cells[0]).casefold() not in _TOTALS]
    for header in rows[:_TOTALS_HEADER_ROWS]:
        if _label(header.cells[-1]).casefold() in _TOTALS and len(header.cells) > 2:
            return [Row(row.line, row.cells[: len(header.cells) - 1]) for row in rows]
    return rows


def _in_one_order(senders: list[str], receivers: list[str]) -> tuple[list[int], list[int]]:
    """The rows and the columns to take, so that both follow the same labels."""
    exact = sorted(senders) == sorted(receivers)
    rows = senders if exact else [_key(label) for label in senders]
    columns = receivers if exact else [_key(label) for label in receivers]
    for keys, labels in ((rows, senders), (columns, receivers)):
        if len(set(keys)) < len(keys):
            commonest = max(keys, key=keys.count)
            raise Ambiguous(f"the label {labels[keys.index(commonest)]!r} stands twice")
    unmatched = set(rows) - set(columns)
    if unmatched:
        raise Ambiguous(f"the row {senders[rows.index(min(unmatched))]!r} has no column of that name")
    order = rows if rows == columns else sorted(rows, key=in_natural_order)
    row_at = {key: index for index, key in enumerate(rows)}
    column_at = {key: index for index, key in enumerate(columns)}
    return [row_at[key] for key in order], [column_at[key] for key in order]


def _labels_first(header: Row, body: list[Row]) -> tuple[Row, list[Row]]:
    """With the column of row labels moved to the front, and without other columns of text, such as notes."""
    columns = list(zip_longest(*(row.cells for row in body), fillvalue=""))
    names = [_key(_label(cell)) for cell in header.cells]
    text = [at for at, column in enumerate(columns) if not any(map(is_number, column))]
    for label_column in text:
        racks = {_key(_label(cell)) for cell in columns[label_column]}
        if racks <= set(names) - {""}:
            break
    else:
        return header, body
    number_columns = [at for at, name in enumerate(names) if name in racks or (name and at not in text)]
    kept = [label_column, *number_columns]
    rows = [Row(row.line, [columns[at][index] for at in kept]) for index, row in enumerate(body)]
    return Row(header.line, [header.cells[at] for at in kept]), rows


def _label_columns(header: Row | None, body: list[Row], width: int) -> int:
    """How many columns come before the numbers."""
    n = len(body)
    first = [row.cells[0] for row in body]
    named = not any(map(is_number, first)) and "" not in first
    if width == n and not named:
        return 0
    if width == n + 1:
        has_corner = header and len(header.cells) == width and header.cells[0] == ""
        like_columns = header and sorted(map(_label, first)) == sorted(map(_label, header.cells[-n:]))
        if named or _counts(first) or has_corner or like_columns:
            return 1
    if width == n + 2 and _counts(first) and not any(is_number(cell) for row in body for cell in row.cells[1:2]):
        return 2  # pandas' index, then the labels
    hint = ". If it is a list of pairs, give it the header src,dst,bytes" if width == 3 else ""
    numbers = width - 1 if named else width
    raise InputError(f"it is not square: it has {n:,} rows of {numbers:,} numbers{hint}")


def _from_square(rows: list[Row], marks: Sequence[DecimalMark]) -> Table:
    """From a grid with a row for each sender and a column for each receiver."""
    header, body = _split_header(_without_totals(rows))
    while body and _is_prose(body[-1].cells) and len(body[-1].cells) != len(body[0].cells):
        body.pop()  # a footnote
    if not body:
        raise InputError("it has a header, but no rows")
    if len(body) == 1:
        raise InputError(f"it is not a square matrix: only line {body[0].line} holds numbers")
    n = len(body)
    width = max(len(row.cells) for row in body)
    if header and len(header.cells) == width > n and not is_number(header.cells[-1]):
        header, body = _labels_first(header, body)
        width = len(header.cells)
    margin = _label_columns(header, body, width)
    check_size(n)
    senders = [_label(row.cells[margin - 1]) for row in body] if margin else None
    receivers = [_label(cell) for cell in header.cells[-n:]] if header and len(header.cells) >= n else None
    if senders and receivers:
        one_side_only_numbered = _counts(senders) != _counts(receivers)
        if one_side_only_numbered and not all(map(is_number, senders + receivers)):
            senders = receivers = receivers if _counts(senders) else senders
    labels = senders or receivers or [str(index) for index in range(n)]
    row_order, column_order = _in_one_order(labels, receivers or labels)
    cells: list[_PlacedCell] = []
    for sender, row in enumerate(body[index] for index in row_order):
        for receiver, column in enumerate(column_order):
            cell = row.cells[margin + column] if margin + column < len(row.cells) else ""
            if sender == receiver and cell in ("", "-", "–"):
                cell = 0.0
            cells.append((row.line, margin + column + 1, cell))
    steps = _values(cells, marks).reshape(1, 1, n, n)
    return Table(_named([labels[index] for index in row_order]), steps)


def _is_named_pair(row: Row) -> bool:
    """Whether the row is two names and a number, as in a list of pairs that has no header."""
    if len(row.cells) != 3:
        return False
    sender, receiver, size = row.cells
    return not is_number(sender) and not is_number(receiver) and is_number(size)


def table_in(grid: Iterable[Row], marks: Sequence[DecimalMark]) -> Table:
    """The matrices in a grid, which is a list of pairs or a square. `marks` are the decimal marks to try.

    Raises InputError if it holds none, and Ambiguous where the caller should not try another way to split it.
    """
    rows = _trimmed(grid)
    for index, row in enumerate(rows[:_LIST_HEADER_ROWS]):
        if columns := _list_columns(row):
            return _from_list(rows[index + 1 :], columns, marks)
    if rows and all(map(_is_named_pair, rows)):
        return _from_list(rows, _ListColumns(sender=0, receiver=1, size=2), marks)
    return _from_square(rows, marks)
