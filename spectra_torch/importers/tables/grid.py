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

_MAX_CELLS = 100_000_000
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


def _label(cell: Cell) -> str:
    """Without the apostrophe that keeps a label as text in a spreadsheet."""
    return unicodedata.normalize("NFC", cell.removeprefix("'")) if isinstance(cell, str) else f"{cell:.15g}"


def _key(label: str) -> str:
    """What a row's label and its column's have in common."""
    return re.sub(r"^(src|dst|from|to)[ _:-]*(?=.)", "", " ".join(label.casefold().split()))


def _counts(cells: Sequence[Cell]) -> bool:
    labels = [_label(cell) for cell in cells]
    return any(labels == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def _is_prose(cells: Sequence[Cell]) -> bool:
    filled = [cell for cell in cells[:50] if cell != ""]
    return not is_number(filled[0]) and 2 * sum(map(is_number, filled)) < len(filled)


def _trimmed(rows: Iterable[Row]) -> list[Row]:
    """Without empty rows, and without the empty columns on either side."""
    kept = [row for row in rows if any(cell != "" for cell in row.cells)]
    for row in kept:
        while row.cells[-1] == "":
            row.cells.pop()
    kept = [row for row in kept if sum(cell != "" for cell in row.cells[:20]) > 1 or is_number(row.cells[-1])]
    margin = min((next(at for at, cell in enumerate(row.cells) if cell != "") for row in kept), default=0)
    return [Row(row.line, row.cells[margin:]) for row in kept] if margin else kept


def _values(cells: Sequence[tuple[int, int, Cell]], marks: Sequence[DecimalMark]) -> Floats:
    """Each cell comes with its line and column. One convention must fit them all."""
    readings = [[to_number(cell, marks[0]) for _, _, cell in cells]]
    if len(marks) > 1 and any(isinstance(cell, str) and not cell.isdecimal() for _, _, cell in cells):
        readings.append([to_number(cell, marks[1]) for _, _, cell in cells])
    complete = [np.array(reading, float) for reading in readings if None not in reading]

    def fault(index: int, what: str) -> str:
        line, column, cell = cells[index]
        return f"line {line}, column {column}: {f'{cell!r:.40}' if cell != '' else 'an empty cell'} {what}"

    if not complete:
        bad = min(readings, key=lambda reading: reading.count(None)).index(None)
        raise InputError(
            fault(bad, "mixes decimal marks with the rest" if is_number(cells[bad][2]) else "is not a number")
        )
    values = complete[0]
    for index in np.flatnonzero(~((values >= 0) & (values <= MAX_ENTRY)))[:1]:
        raise InputError(fault(index, "is negative" if values[index] < 0 else "is NaN or too large"))
    for index in np.flatnonzero(values != complete[-1])[:1]:
        both = f"is ambiguous: {values[index]:g} with a decimal point, {complete[-1][index]:g} with a decimal comma"
        raise Ambiguous(fault(index, f"{both}. Add --decimal point or --decimal comma"))
    return values


def _named(labels: Sequence[str]) -> tuple[str, ...] | None:
    return None if list(labels) == [str(index) for index in range(len(labels))] else tuple(labels)


def _list_columns(header: Row) -> dict[str, int] | None:
    names = [_label(cell).casefold() for cell in header.cells[:20]]
    found = {
        key: at
        for key, words in _LIST_COLUMNS.items()
        for at, name in reversed([*enumerate(names)])
        if re.fullmatch(words, name)
    }
    if "bytes" in names:
        found["bytes"] = names.index("bytes")
    if not {"src", "dst"} <= found.keys():
        return None
    if "bytes" not in found:
        raise Ambiguous(f"line {header.line}: a list of pairs needs a column named bytes")
    return found


def _from_list(rows: Sequence[Row], at: dict[str, int], marks: Sequence[DecimalMark]) -> Table:
    """A pair that is listed twice is summed."""
    rows = [row for row in rows if _label(row.cells[0]).casefold() not in _TOTALS]
    for row in rows:
        if len(row.cells) <= max(at.values()) or "" in (row.cells[at["src"]], row.cells[at["dst"]]):
            raise InputError(f"line {row.line} lacks a sender, a receiver or a size")
    if not rows:
        raise InputError("the list of pairs is empty")
    ends = [[_label(row.cells[at[side]]) for row in rows] for side in ("src", "dst")]
    labels = sorted({label.casefold(): label for label in reversed(ends[0] + ends[1])}.values(), key=in_natural_order)
    if all(label.isdecimal() and label == str(int(label)) for label in labels):  # so an idle rack keeps its place
        check_size(int(labels[-1]))
        labels = [str(number) for number in range(int(labels[0] == "1"), int(labels[-1]) + 1)]
    check_size(len(labels))
    position = {label.casefold(): index for index, label in enumerate(labels)}
    sizes, numbers = (
        _values([(row.line, at[key] + 1, row.cells[at[key]]) for row in rows], marks)
        if key in at
        else np.zeros(len(rows))
        for key in ("bytes", "step")
    )
    steps = np.unique(numbers, return_inverse=True)[1]
    if (steps.max() + 1) * len(labels) ** 2 > _MAX_CELLS:
        raise InputError(f"its steps are past the limit of {_MAX_CELLS:,} cells for a list: save them as .npy")
    matrices = np.zeros((steps.max() + 1, len(labels), len(labels)))
    senders, receivers = (np.array([position[label.casefold()] for label in side]) for side in ends)
    np.add.at(matrices, (steps, senders, receivers), sizes)
    return Table(_named(labels), matrices[:, None])


def _split_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    titles = next(
        (index for index, row in enumerate(rows) if row.cells[0] == "" or not _is_prose(row.cells)), len(rows)
    )
    first = rows[titles] if titles < len(rows) else None
    if first is None:
        raise InputError("it holds no table of numbers")
    cells, below = first.cells, rows[titles + 1 :]
    has_corner = not is_number(cells[0]) and len(cells) == len(below) + 1 and len(cells) > 2
    if (cells[0] == "" and (has_corner or _is_prose(cells))) or (has_corner and _counts(cells[1:])):
        return first, below
    if len(cells) == len(below) > 1 and _counts(cells) and _label(cells[0]) == "0":
        return first, below
    if has_corner and sorted(map(_label, cells[1:])) == sorted(_label(row.cells[0]) for row in below):
        return first, below
    # Prose as wide as the table is its header; anything else is a title.
    width = max(len(row.cells) for row in rows[titles:])
    return rows[titles - 1] if titles and len(rows[titles - 1].cells) in (width, width - 1) else None, rows[titles:]


def _without_totals(rows: list[Row]) -> list[Row]:
    rows = [row for row in rows if _label(row.cells[0]).casefold() not in _TOTALS]
    for header in rows[:10]:
        if _label(header.cells[-1]).casefold() in _TOTALS and len(header.cells) > 2:
            return [Row(row.line, row.cells[: len(header.cells) - 1]) for row in rows]
    return rows


def _in_one_order(senders: list[str], receivers: list[str]) -> tuple[list[int], list[int]]:
    """The rows and the columns to take, so that both follow the same labels."""
    exact = sorted(senders) == sorted(receivers)
    rows, columns = ([label if exact else _key(label) for label in side] for side in (senders, receivers))
    for keys, labels in ((rows, senders), (columns, receivers)):
        if len(set(keys)) < len(keys):
            raise Ambiguous(f"the label {labels[keys.index(max(keys, key=keys.count))]!r} stands twice")
    for lone in sorted(set(rows) - set(columns))[:1]:
        raise Ambiguous(f"the row {senders[rows.index(lone)]!r} has no column of that name")
    order = rows if rows == columns else sorted(rows, key=in_natural_order)
    row_at, column_at = ({key: index for index, key in enumerate(keys)} for keys in (rows, columns))
    return [row_at[key] for key in order], [column_at[key] for key in order]


def _labels_first(header: Row, body: list[Row]) -> tuple[Row, list[Row]]:
    """With the column of row labels moved to the front, and without other columns of text, such as notes."""
    columns = list(zip_longest(*(row.cells for row in body), fillvalue=""))
    names = [_key(_label(cell)) for cell in header.cells]
    text = [at for at, column in enumerate(columns) if not any(map(is_number, column))]
    labels = next((at for at in text if {_key(_label(cell)) for cell in columns[at]} <= set(names) - {""}), None)
    if labels is None:
        return header, body
    racks = {_key(_label(cell)) for cell in columns[labels]}
    kept = [labels, *(at for at, name in enumerate(names) if name in racks or (name and at not in text))]
    rows = [Row(row.line, [columns[at][index] for at in kept]) for index, row in enumerate(body)]
    return Row(header.line, [header.cells[at] for at in kept]), rows


def _label_columns(header: Row | None, body: list[Row], width: int) -> int:
    """How many columns come before the numbers."""
    n, first = len(body), [row.cells[0] for row in body]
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
    raise InputError(f"it is not square: it has {n:,} rows of {width - named:,} numbers{hint}")


def _from_square(rows: list[Row], marks: Sequence[DecimalMark]) -> Table:
    header, body = _split_header(_without_totals(rows))
    while body and _is_prose(body[-1].cells) and len(body[-1].cells) != len(body[0].cells):
        body.pop()  # a footnote
    if not body:
        raise InputError("it has a header, but no rows")
    if len(body) == 1:
        raise InputError(f"it is not a square matrix: only line {body[0].line} holds numbers")
    n, width = len(body), max(len(row.cells) for row in body)
    if header and len(header.cells) == width > n and not is_number(header.cells[-1]):
        header, body = _labels_first(header, body)
        width = len(header.cells)
    margin = _label_columns(header, body, width)
    check_size(n)
    senders = [_label(row.cells[margin - 1]) for row in body] if margin else None
    receivers = [_label(cell) for cell in header.cells[-n:]] if header and len(header.cells) >= n else None
    if (
        senders
        and receivers
        and _counts(senders) != _counts(receivers)
        and not all(map(is_number, senders + receivers))
    ):
        senders = receivers = receivers if _counts(senders) else senders  # one side is only numbered
    labels = senders or receivers or [str(index) for index in range(n)]
    row_order, column_order = _in_one_order(labels, receivers or labels)
    cells = []
    for sender, row in enumerate(body[index] for index in row_order):
        for receiver, column in enumerate(column_order):
            cell = row.cells[margin + column] if margin + column < len(row.cells) else ""
            cells.append(
                (row.line, margin + column + 1, "0" if sender == receiver and cell in ("", "-", "–") else cell)
            )
    return Table(_named([labels[index] for index in row_order]), _values(cells, marks).reshape(1, 1, n, n))


def table_in(grid: Iterable[Row], marks: Sequence[DecimalMark]) -> Table:
    rows = _trimmed(grid)
    for index, row in enumerate(rows[:20]):
        if columns := _list_columns(row):
            return _from_list(rows[index + 1 :], columns, marks)
    if rows and all([*map(is_number, row.cells[:4])] == [False, False, True] for row in rows):
        return _from_list(rows, {"src": 0, "dst": 1, "bytes": 2}, marks)
    return _from_square(rows, marks)
