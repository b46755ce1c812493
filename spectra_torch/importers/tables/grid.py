"""Chooses the layout that a grid of cells is in. Every filled cell is then used, or named in the table's notes."""

import re
from collections.abc import Iterable, Sequence

from spectra_torch.errors import InputError
from spectra_torch.importers.tables import pairs
from spectra_torch.importers.tables.numerals import DecimalMark
from spectra_torch.importers.tables.quantities import mention_units
from spectra_torch.importers.tables.sheet import Account, Ambiguous, Reading, Row, Table
from spectra_torch.importers.tables.square import read_square

_COMMENT = re.compile(r"(#+|//|%) *")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!)")
_HEADER_WITHIN_ROWS = 20  # more would allow a longer preamble, and cost more on a matrix, which has no such header


def _marker_of(row: Row) -> str:
    first = row.filled[0]
    match = _COMMENT.match(first) if isinstance(first, str) else None
    return match[1][0] if match else ""


def _unmarked(row: Row) -> Row:
    """A commented header, as NumPy writes it."""
    first, *rest = row.filled
    name = _COMMENT.sub("", str(first), count=1)
    return Row(row.line, [name, *rest] if name else rest)


def _without_comments(rows: list[Row], account: Account) -> list[Row]:
    """A marker that also begins a cell within a row, with no space after it, is part of the labels, like `#1`."""
    markers = set(map(_marker_of, rows)) - {""}
    within = (cell for row in rows for cell in row.filled[1:] if isinstance(cell, str)) if markers else ()
    markers -= {cell[0] for cell in within if cell[0] in markers and cell[1:2].strip()}
    kept = []
    for row in rows:
        if _SPREADSHEET_ERROR.fullmatch(str(row.filled[0])) and not row.is_text:
            raise Ambiguous(f"line {row.line} begins with {row.filled[0]}, where a formula failed: correct that cell")
        if _marker_of(row) not in markers:
            kept.append(row)
        elif not kept and pairs.is_header(_unmarked(row)):
            kept.append(_unmarked(row))
        else:
            account.leave_out("comments", f"line {row.line}")
    return kept


def _without_margin(rows: list[Row]) -> list[Row]:
    """Without the empty columns on the left. A lone cell may stand in them, as a title does."""

    def indent(row: Row) -> int:
        return next(column for column, cell in enumerate(row.cells) if cell != "")

    margin = min((indent(row) for row in rows if len(row.cells) - indent(row) > 1 or not row.is_text), default=0)
    return [Row(row.line, row.cells[min(margin, indent(row)) :]) for row in rows] if margin else rows


def _read(rows: list[Row], marks: Sequence[DecimalMark], reading: Reading, account: Account) -> Table:
    rows = _without_margin(rows)
    for index, row in enumerate(rows[:_HEADER_WITHIN_ROWS]):
        if pairs.is_header(row):
            return pairs.read_pairs(rows[:index], row, rows[index + 1 :], marks, reading, account)
    first = next((index for index, row in enumerate(rows) if not row.is_text), 0)
    # A two-rack matrix with a dash on its diagonal has a row like that too, but only one.
    if rows and all(pairs.is_named_pair(row) for row in rows[first:] if not row.is_text) and not rows[first].is_text:
        if any(len(row.filled) == 3 for row in rows[:first]):
            raise Ambiguous("it looks like a list of pairs under other names: name its columns src, dst and bytes")
        return pairs.read_pairs(rows[:first], None, rows[first:], marks, reading, account)
    return read_square(rows, marks, reading, account)


def table_in(grid: Iterable[Row], marks: Sequence[DecimalMark], reading: Reading) -> Table:
    """`marks` are the decimal marks to try. Raises InputError if the grid fits no layout, or two."""
    rows = [row for row in grid if any(cell != "" for cell in row.cells)]
    for row in rows:
        while row.cells[-1] == "":
            row.cells.pop()
    account = Account()
    uncommented = _without_comments(rows, account)
    lines = {row.line for row in uncommented}
    try:
        table = _read(uncommented, marks, reading, account)
    except Ambiguous:
        raise
    except InputError as error:
        if len(uncommented) == len(rows):
            raise
        try:  # the lines that look like comments may be the rows that are missing
            return _read(rows, marks, reading, Account())
        except InputError:
            raise error from None
    mention_units([row for row in rows if row.line not in lines], reading, account)
    return Table(table.labels, table.steps, table.layout, account.notes())
