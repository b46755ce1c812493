"""The layouts with a row and a column for each rack. Their labels may be on neither side, on one, or on both."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Literal, NamedTuple

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.config.hostlists import in_natural_order
from spectra_torch.errors import InputError
from spectra_torch.importers.tables.cells import (
    Ambiguous,
    Cell,
    MatrixOptions,
    Notes,
    ParsedTable,
    Role,
    Row,
    check_rows,
    counts_up,
    is_number,
    is_row_of_units,
    is_total,
    key_of,
    label_of,
    mention_units,
    opposite,
    quoted,
    role_by_prefix,
    role_of_rows,
    role_of_title,
    roles_in,
    sizes_in,
    stated_scale,
    unless_only_numbered,
    words_of,
)
from spectra_torch.units import counted

_BLANK_ON_THE_DIAGONAL = ("", "-", "–")
_MOST_NUMBERS_IN_A_TITLE = 2  # as in `Run,7,2026`
# Columns named with these words are some other table's fields, and not racks.
_FIELD_WORDS = {"id", "idx", "index", "count", "size", "bytes", "layer", "step", "iteration", "time", "value", "tokens"}
# Three bare columns may be a list of pairs if the last is this many times any number in the others.
_SIZE_OVER_RACK_NUMBER = 100


class _Fit(NamedTuple):
    """One way in which the rows are a square."""

    header: Row | None  # with a cell for each column
    body: list[Row]
    label_column: int | None
    columns: list[int]  # of sizes
    unused: dict[int, str]  # other columns, and what they are

    @property
    def row_labels(self) -> list[str] | None:
        return None if self.label_column is None else [label_of(row.at(self.label_column)) for row in self.body]

    @property
    def column_labels(self) -> list[str] | None:
        return [label_of(self.header.at(column)) for column in self.columns] if self.header else None

    @property
    def diagonal(self) -> list[Cell]:
        return [row.at(column) for row, column in zip(self.body, self.columns)]


def _numbers_in(row: Row) -> int:
    """Returns how many numbers the row has, counted only as far as is needed to tell a title."""
    return sum(1 for _ in islice(filter(is_number, row.cells), _MOST_NUMBERS_IN_A_TITLE + 2))


def _split(rows: Sequence[Row], notes: Notes) -> tuple[list[Row], list[Row], list[Row]]:
    """Returns the text above the numbers, the rows of numbers, and the text among and below them."""
    most = max(map(_numbers_in, rows), default=0)
    above: list[Row] = []
    body: list[Row] = []
    below: list[Row] = []
    for row in rows:
        count = _numbers_in(row)
        if count and is_total(row.filled[0]):
            notes.leave_out("totals", f"line {row.line}")
        elif not count or (not is_number(row.filled[0]) and count < most - 1):
            (below if body else above).append(row)
        else:
            body.append(row)
    if not body:
        raise InputError("it holds no table of numbers: expected a square matrix, or a list under src,dst,bytes")
    if len(body) == 1:
        raise InputError(
            f"it is not a square matrix: only line {body[0].line} holds numbers. It needs a row for each rack"
        )
    return above, body, below


def _label_column(header: Row | None, body: list[Row], numeric: list[int], texts: list[int]) -> int | None:
    """Returns the column that names the rows, if any: one of text, or else a spare first column of numbers."""
    spare = numeric[:1] if len(numeric) > len(body) else []
    labels = {column: [label_of(row.at(column)) for row in body] for column in texts + spare}
    filled = [column for column in texts if all(labels[column])]
    names = {key_of(label_of(cell)) for cell in header.filled} if header else set()

    def is_in_header(column: int) -> bool:
        return set(map(key_of, labels[column])) <= names

    first_of_sizes = numeric[len(spare)]
    candidates = [*filter(is_in_header, filled), *(column for column in filled if column < first_of_sizes)]
    for column in spare:
        has_empty_corner = header and not header.at(column)
        if all(labels[column]) and (is_in_header(column) or counts_up(labels[column]) or has_empty_corner):
            candidates.append(column)
    return next(iter(candidates), None)


def _fit(header: Row | None, body: list[Row]) -> _Fit:
    """Returns what each column is under this header. Raises InputError unless the numbers are a square."""
    n, width = len(body), max(len(row.cells) for row in body)
    lacks_a_cell = header and len(header.cells) == n == width - 1 and header.cells[0] != ""
    if header and lacks_a_cell and any(is_number(row.at(n)) for row in body):  # as R writes it, with no corner
        header = Row(header.line, ["", *header.cells])
    unused = {column: "totals" for column in range(width) if header and is_total(header.at(column))}
    kept = [column for column in range(width) if column not in unused]
    numeric = [column for column in kept if any(is_number(row.at(column)) for row in body)]
    if not numeric:
        raise InputError("it holds no numbers but totals: it needs a column for each rack")
    texts = sorted({column for column in set(kept) - set(numeric) if any(row.at(column) != "" for row in body)})
    label_column = _label_column(header, body, numeric, texts)
    unused |= {column: "text" for column in texts if column != label_column}
    columns = [column for column in numeric if column != label_column]
    is_indexed = len(columns) == n + 1 and label_column is not None and columns[0] < label_column
    if is_indexed and counts_up([label_of(row.at(columns[0])) for row in body]):
        unused[columns.pop(0)] = "row numbers"
    if len(columns) != n:
        raise InputError(_not_square(body, columns))
    return _Fit(header, body, label_column, columns, unused)


def _not_square(body: list[Row], columns: list[int]) -> str:
    text = f"it is not square: it has {counted(len(body), 'row')} of {counted(len(columns), 'number')}"
    longest = [row for row in body if columns and row.at(columns[-1]) != ""]
    if 0 < len(longest) <= len(body) / 2:
        return f"{text}. Line {longest[0].line} has a field too many: if a number has separators in it, take them out"
    if len(body) == len(columns) + 1:
        text += ". If its first row numbers the racks, label the rows too and write from\\to in the corner"
    if len(columns) in (2, 3):
        return f"{text}. If it is a list of pairs, give it the header src,dst,bytes"
    return f"{text}. It needs a row and a column for each rack"


def _stem_of(label: str) -> str:
    """Returns the label without what numbers it: digits, a letter that stands alone, or the capital in `rackA`."""
    if re.search("[a-z][A-Z]$", label):
        label = label[:-1]
    runs = ("".join(run) for _, run in groupby(label, str.isalpha))
    without_lone_letters = "".join(run for run in runs if len(run) > 1 or not run.isalpha())
    return re.sub(r"\d", "", without_lone_letters).casefold()


def _share_a_stem(labels: Sequence[str]) -> bool:
    """Returns whether the labels differ only as rack1 and rack2 do, or a and b."""
    return len(set(map(_stem_of, labels))) == 1


def _are_prose(labels: Sequence[str]) -> bool:
    return not _share_a_stem(labels) and any(" " in label for label in labels)


def _under_text(above: Sequence[Row], body: list[Row]) -> _Fit:
    """Returns the fit under the last row of text that has a cell for each rack and is no row of units, if any."""
    header = next((row for row in reversed(above) if len(row.filled) >= len(body) and not is_row_of_units(row)), None)
    fit = _fit(header, body)
    rows, columns = fit.row_labels, fit.column_labels
    if header and columns:
        is_named = rows and not set(map(key_of, rows)).isdisjoint(map(key_of, columns))
        if not rows:
            _refuse_another_tables_fields(fit, columns)
        if is_named and not all(columns):
            raise Ambiguous(f"line {header.line} names the racks, but not above their columns: line them up")
        if not all(columns) or (_are_prose(columns) and not is_named):
            fit = _fit(None, body)
    corner = fit.diagonal[0]
    if fit.label_column is None and not is_number(corner) and any(map(is_number, fit.diagonal)) and not fit.header:
        raise InputError(
            f"line {body[0].line}, column {fit.columns[0] + 1}: {quoted(corner)} is not a number: correct that cell"
        )
    return fit


def _refuse_another_tables_fields(fit: _Fit, labels: list[str]) -> None:
    """Raises Ambiguous if the columns seem not to be racks. Any square table with a header would pass otherwise."""
    if _share_a_stem(labels):
        return
    fields = sum(not _FIELD_WORDS.isdisjoint(words_of(label)) for label in labels)
    if _are_prose(labels):  # they may be a title, which can well hold one such word
        is_another_table = fields > 1
    else:
        is_another_table = fields > 0 or any(re.search("[1-9]", label_of(cell)) for cell in fit.diagonal)
    if is_another_table:
        raise Ambiguous(
            f"its columns ({', '.join(map(quoted, labels[:3]))}) do not look like racks, so it is no demand. "
            "If it is a matrix, label its rows too; if a list of pairs, name the columns src, dst and bytes"
        )


def _under_numbers(body: list[Row]) -> _Fit:
    """Returns the fit with the first row of numbers as the header, which must then count up or name the rows."""
    first = body[0]
    fit = _fit(first, body[1:])
    rows, columns = fit.row_labels, fit.column_labels or []
    has_corner = fit.label_column is not None and fit.header and not is_number(fit.header.at(fit.label_column))
    if len(fit.body) > 1 and (has_corner if rows else counts_up(columns)):
        is_named = rows and sorted(map(key_of, rows)) == sorted(map(key_of, columns))
        if is_named or counts_up(columns) or (rows and counts_up(rows) and not all(map(is_number, columns))):
            return fit
    raise InputError(f"line {first.line} is no header")


def _only_fit(above: Sequence[Row], body: list[Row]) -> _Fit:
    fits, faults = [], []
    for attempt in (lambda: _under_text(above, body), lambda: _under_numbers(body)):
        try:
            fits.append(attempt())
        except InputError as error:
            faults.append(error)
    if not fits:
        raise faults[0]
    if len(fits) > 1:
        raise Ambiguous(
            f"line {body[0].line} could be the racks' numbers or a sender's bytes: "
            "write a word in the corner if it is a header, or else 0 on the diagonal"
        )
    return fits[0]


def _in_one_order(senders: list[str], receivers: list[str]) -> tuple[list[int], list[int]]:
    """Returns the rows and the columns to take, so that both follow the same labels."""
    exact = sorted(senders) == sorted(receivers)
    rows, columns = (own if exact else list(map(key_of, own)) for own in (senders, receivers))
    for keys, labels in ((rows, senders), (columns, receivers)):
        ((commonest, count),) = Counter(keys).most_common(1)
        if count > 1:
            raise Ambiguous(f"the label {quoted(labels[keys.index(commonest)])} stands twice: give each rack its own")
    if unmatched := set(rows) - set(columns):
        row = quoted(senders[rows.index(min(unmatched))])
        raise Ambiguous(f"the row {row} has no column of that name: give rows and columns the same labels")
    order = rows if rows == columns else sorted(rows, key=in_natural_order)
    row_at, column_at = ({key: index for index, key in enumerate(keys)} for keys in (rows, columns))
    return [row_at[key] for key in order], [column_at[key] for key in order]


def _said_of_the_rows(fit: _Fit, above: Sequence[Row]) -> Iterator[Role]:
    """Yields the rows' role as told by the corner, pandas' line for their name, the axes' titles and any prefixes."""
    if fit.header and fit.label_column is not None:
        lone = [row for row in above if len(row.filled) == 1]
        named = [row.cells[-1] for row in lone if row.line > fit.header.line]
        yield from role_of_rows(next((cell for cell in named if roles_in(cell)), fit.header.at(fit.label_column)))
        over_columns = (row.cells[-1] for row in lone if len(row.cells) > min(fit.columns))
        yield from map(opposite, filter(None, map(role_of_title, over_columns)))
        beside_rows = (row.at(column) for row in fit.body for column in fit.unused if column < fit.label_column)
        yield from filter(None, map(role_of_title, beside_rows))
    rows, columns = (role_by_prefix(labels) if labels else None for labels in (fit.row_labels, fit.column_labels))
    if rows and rows != columns:
        yield rows
    elif columns and not rows:
        yield opposite(columns)


def _sending_side(fit: _Fit, above: Sequence[Row], notes: Notes) -> Literal["rows", "columns"]:
    said = set(_said_of_the_rows(fit, above))
    if len(said) > 1:
        raise Ambiguous("its corner and its labels disagree on whether the rows are the senders: correct one")
    corner = fit.header.at(fit.label_column) if fit.header and fit.label_column is not None else ""
    if not said and re.search(r"[\\/]", label_of(corner)):
        notes.remark(f"its corner, {quoted(corner)}, names no direction: write to\\from if the columns send")
    return "columns" if "receiver" in said else "rows"


def _may_be_numbered(matrix: Floats) -> bool:
    """Returns whether its first row and column are the same rising numbers, though it is not symmetric."""
    is_repeated = len(matrix) > 2 and (matrix[0] == matrix[:, 0]).all() and (np.diff(matrix[0]) > 0).all()
    return bool(is_repeated and (matrix != matrix.T).any())


def _ends_in_totals(matrix: Floats) -> bool:
    """Returns whether its last row and column are the sums of the others, whatever they are called."""
    inner = matrix[:-1, :-1]
    sums_agree = np.allclose(inner.sum(axis=0), matrix[-1, :-1]) and np.allclose(inner.sum(axis=1), matrix[:-1, -1])
    return bool(len(inner) > 1 and sums_agree and matrix[-1, -1] > 0 and np.isclose(inner.sum(), matrix[-1, -1]))


def _has_numbers_for_a_header(matrix: Floats) -> bool:
    """Returns whether its first row holds the racks' numbers, and its zeros are one row below its diagonal."""
    is_shifted = len(matrix) > 2 and matrix.diagonal().any() and not matrix.diagonal(-1).any()
    return bool(is_shifted and any(np.isin(np.arange(len(matrix) - 1) + first, matrix[0]).all() for first in (0, 1)))


def refuse_if_it_may_be_pairs(matrix: Floats) -> None:
    """Raises Ambiguous if a matrix with no labels could be three rows of a sender, a receiver and a size."""
    ends, sizes = matrix[:, :2], matrix[:, -1]
    is_numbered = len(matrix) == 3 and not (ends % 1).any() and (ends[:, 0] != ends[:, 1]).all()
    if is_numbered and (sizes > _SIZE_OVER_RACK_NUMBER * ends.max()).all():
        raise Ambiguous("it could be a matrix or a list of pairs: label its rows, or give it the header src,dst,bytes")


def read_square(rows: Sequence[Row], options: MatrixOptions, notes: Notes) -> ParsedTable:
    """Returns the matrix in these rows. Raises InputError if they are no square, or could be read in two ways."""
    above, body, below = _split(rows, notes)
    check_rows(len(body) - 1)
    fit = _only_fit(above, body)
    check_rows(len(fit.body))
    texts = [row for row in (*above, *below) if not (fit.header and row.line == fit.header.line)]
    for row in texts:
        notes.leave_out("text", f"line {row.line}")
    for column, what in fit.unused.items():
        notes.leave_out(what, f"column {column + 1}")

    senders, receivers = fit.row_labels, fit.column_labels
    is_only_numbered = senders and receivers and counts_up(senders) != counts_up(receivers)
    if senders and receivers and is_only_numbered and not all(map(is_number, senders + receivers)):
        senders = receivers = receivers if counts_up(senders) else senders
    labels = senders or receivers or [str(index) for index in range(len(fit.body))]
    row_order, column_order = _in_one_order(labels, receivers or labels)
    _refuse_idle_labels(fit, labels, below)
    ordered = [fit.body[index] for index in row_order]
    columns = [fit.columns[index] for index in column_order]
    for row, column in zip(ordered, columns):
        if row.at(column) in _BLANK_ON_THE_DIAGONAL:
            row.cells.extend([""] * (column + 1 - len(row.cells)))
            row.cells[column] = 0.0
    matrix, labels = sizes_in(ordered, columns, options), [labels[index] for index in row_order]

    if (not receivers and _has_numbers_for_a_header(matrix)) or (not senders and _has_numbers_for_a_header(matrix.T)):
        raise Ambiguous(
            "its first row or column seems to number the racks, but then the rest is not square: "
            "label both its rows and its columns"
        )
    if not (senders or receivers):
        refuse_if_it_may_be_pairs(matrix)
        if _may_be_numbered(matrix):
            notes.remark("its first row and column are read as bytes: if they are labels, empty the corner")
    if _ends_in_totals(matrix):
        notes.leave_out("totals", f"line {ordered[-1].line} and column {columns[-1] + 1}")
        matrix, labels = matrix[:-1, :-1], labels[:-1]
    units = [row.at(column) for row in texts if is_row_of_units(row) and len(row.filled) > 1 for column in columns]
    units += [unit[0] for label in receivers or () if (unit := re.search(r"[(\[].*[)\]]$", label))]
    matrix *= stated_scale(units, options, notes)
    corner = [Row(fit.header.line, fit.header.cells[: min(columns)])] if fit.header else []
    mention_units([*texts, *corner], options, notes)
    sides = [side for side, own in (("rows", fit.row_labels), ("columns", fit.column_labels)) if own]
    labelled = f"labelled {' and '.join(sides)}" if sides else "no labels"
    sending = _sending_side(fit, above, notes)
    steps = np.ascontiguousarray(matrix.T if sending == "columns" else matrix)[None, None]
    layout = f"a matrix with {labelled}, whose {sending} are the senders"
    return ParsedTable(unless_only_numbered(labels), steps, layout, notes)


def _refuse_idle_labels(fit: _Fit, labels: Sequence[str], below: Sequence[Row]) -> None:
    """Raises Ambiguous if a row of text bears a rack's label, since that is no footnote."""
    keys = set(map(key_of, labels))
    for row in below:
        if fit.label_column is not None and key_of(label_of(row.at(fit.label_column))) in keys:
            raise Ambiguous(
                f"the label {quoted(row.at(fit.label_column))} stands twice, the second time on line {row.line}: "
                "keep one"
            )
