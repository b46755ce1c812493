"""The layout with a row for each pair: a sender, a receiver, a size, and perhaps a step."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.config.hostlists import in_natural_order
from spectra_torch.errors import InputError
from spectra_torch.importers.tables.cells import (
    Ambiguous,
    MatrixOptions,
    Notes,
    ParsedTable,
    Row,
    bytes_in_unit,
    check_rows,
    is_number,
    is_row_of_units,
    is_total,
    label_of,
    mention_units,
    quoted,
    roles_in,
    sizes_in,
    stated_scale,
    unless_only_numbered,
    words_of,
)

# A short list of pairs can name large matrices, all held at once. This keeps them to 800 MB of float64.
_MAX_CELLS = 100_000_000
_MOST_COLUMNS = 100  # a wider row is a matrix's, and is not searched for names
# Numbered racks keep a row for each number that is absent, as long as that no more than doubles them.
_MOST_ROWS_A_RACK = 2
_ENDS = {"rack", "rank", "id", "host", "node", "gpu", "name", "tor", "ip", "addr", "address"}
_SIZES = {"bytes", "nbytes", "size", "value", "demand", "tokens", "weight", "count", "volume", "traffic"}
_BESIDE_A_SIZE = re.compile(r"n|num|total|in|[kmgt]i?b|b|sent|transferred|msg|message|payload")
_SAYS_BYTES = re.compile(r"size|([kmgt]i?|n)?bytes")


class _Columns(NamedTuple):
    """The column of each field, counted from 0."""

    sender: int
    receiver: int
    size: int
    step: int | None = None
    unit: int | None = None


def _field_of(name: str | float) -> str | None:
    words, roles = words_of(name), roles_in(name)
    if any(letter.isdigit() for letter in label_of(name)):  # like `src0`, which is a rack's name
        return None
    if len(roles) == 1 and sum(word not in _ENDS for word in words) == 1:
        return roles[0]
    if words in (["step"], ["iteration"], ["iter"]):
        return "step"
    if words in (["unit"], ["units"]):
        return "unit"
    own = [word for word in words if not _BESIDE_A_SIZE.fullmatch(word)]
    return "size" if own and all(word in _SIZES or _SAYS_BYTES.fullmatch(word) for word in own) else None


def is_header(row: Row) -> bool:
    return len(row.cells) <= _MOST_COLUMNS and {"sender", "receiver"} <= set(map(_field_of, row.cells))


def _columns_of(header: Row) -> _Columns:
    found: dict[str | None, list[int]] = {}
    for column, name in enumerate(header.cells):
        found.setdefault(_field_of(name), []).append(column)
    found.pop(None, None)
    if not header.is_text:
        raise Ambiguous(
            f"line {header.line} names the columns of a list of pairs, but has a number among them: rename it"
        )
    if "size" not in found:
        raise Ambiguous(f"line {header.line}: a list of pairs needs a column named bytes")
    found["size"] = [column for column in found["size"] if words_of(header.cells[column]) == ["bytes"]] or found["size"]
    saying_bytes = [at for at, name in enumerate(header.cells) if any(map(_SAYS_BYTES.fullmatch, words_of(name)))]
    if not set(saying_bytes) & set(found["size"]):  # a `count` is not the size if some other column may be
        found["size"] += saying_bytes
    for field, columns in found.items():
        if len(columns) > 1:
            both = " and ".join(quoted(header.cells[column]) for column in columns)
            remedy = "name the right one bytes" if field == "size" else "keep one"
            raise Ambiguous(f"line {header.line}: {both} could each be the {field}: {remedy}")
    return _Columns(**{str(name): columns[0] for name, columns in found.items()})


def is_named_pair(row: Row) -> bool:
    """Returns whether the row is two names and a number, as in a list that has no header."""
    return len(row.cells) == 3 and [is_number(cell) for cell in row.cells] == [False, False, True]


def _racks(names: list[str], options: MatrixOptions, notes: Notes) -> list[str]:
    """Returns each rack's name once, in natural order and in its first spelling."""
    spellings = {name.casefold(): name for name in reversed(names)}
    labels = sorted(spellings.values(), key=in_natural_order)
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", label) for label in labels):
        numbers = range(1 if labels[0] == "1" else 0, int(labels[-1]) + 1)
        # Rows are grouped into racks by position, so there a number that is absent always keeps its row.
        if options.rows_per_rack > 1 or len(numbers) <= _MOST_ROWS_A_RACK * len(labels):
            check_rows(len(numbers))
            return list(map(str, numbers))
        notes.remark("its racks are numbered sparsely, so the numbers are taken as names")
    check_rows(len(labels))
    alike: dict[str, str] = {}
    for label in labels:
        bare = unicodedata.normalize("NFKC", label).casefold().strip(".,;:!*\"' ")
        first = alike.setdefault(re.sub(r"(?<!\d)0+(?=\d)", "", bare), label)
        if first != label:
            notes.remark(f"{quoted(first)} and {quoted(label)} are taken for different racks")
            break
    return labels


def _ends_of(row: Row, at: _Columns) -> list[str]:
    return [label_of(row.at(column)).casefold() for column in (at.sender, at.receiver)]


def _totals_among(rows: Sequence[Row], at: _Columns) -> set[int]:
    """Returns the lines of totals. A rack may be called `sum`, if it sends and receives, but not to itself."""
    ends = {row.line: _ends_of(row, at) for row in rows}
    whole = [pair for pair in ends.values() if all(pair)]
    racks = {sender for sender, _ in whole} & {receiver for _, receiver in whole}
    racks -= {sender for sender, receiver in whole if sender == receiver}
    return {
        row.line
        for row in rows
        for name in (label_of(row.filled[0]).casefold(), *ends[row.line])
        if is_total(name) and not (name in racks and all(ends[row.line]))
    }


def _pairs_among(rows: Sequence[Row], header: Row | None, at: _Columns, notes: Notes) -> tuple[list[Row], list[Row]]:
    """Returns the rows that are pairs, and those that are other text."""
    totals = _totals_among(rows, at)
    sized = [row for row in rows if is_number(row.at(at.size)) and row.line not in totals]
    names = {name for row in sized for name in _ends_of(row, at)} - {""}
    width = len(header.cells) if header else 3
    pairs, texts = [], []
    for row in rows:
        ends = _ends_of(row, at)
        if row.line in totals:
            notes.leave_out("totals", f"line {row.line}")
        elif row.is_text and names.isdisjoint(ends) and (not all(ends) or is_row_of_units(row) or is_header(row)):
            if is_header(row) and header and row.cells != header.cells:
                raise Ambiguous(f"line {row.line} begins another list, with other columns: keep one list in a file")
            texts.append(row)
        elif not all(ends) or row.at(at.size) == "":
            raise Ambiguous(f"line {row.line} lacks a sender, a receiver or a size: fill it in or delete it")
        else:
            _check_surplus(row, width, at, notes)
            pairs.append(row)
    return pairs, texts


def _check_surplus(row: Row, width: int, at: _Columns, notes: Notes) -> None:
    surplus, after_size = Row(row.line, row.cells[width:]), row.at(at.size + 1)
    is_split = at.size + 1 not in at and isinstance(after_size, str) and re.fullmatch(r"0\d\d", after_size)
    if is_split or not surplus.is_text or (surplus.filled and at.size < width - 1):
        raise Ambiguous(
            f"line {row.line} has a field too many, after {quoted(row.at(at.size))}. "
            "If a number has separators in it, put it in quotes or take them out"
        )
    if surplus.filled:
        notes.leave_out("text after the last column", f"line {row.line}")


def _scales(rows: Sequence[Row], column: int, options: MatrixOptions, notes: Notes) -> Floats:
    """Returns the factor for each row's size, from a column of units."""
    scale_of = {}
    for row in rows:
        if (unit := row.at(column)) not in scale_of:
            if bytes_in_unit(unit) is None and options.scale == 1:
                raise Ambiguous(f"line {row.line}: {quoted(unit)} is no unit of bytes, so give its size as --scale")
            scale_of[unit] = stated_scale([unit], options, notes)
    return np.array([scale_of[row.at(column)] for row in rows])


def read_pairs(
    above: Sequence[Row], header: Row | None, below: Sequence[Row], options: MatrixOptions, notes: Notes
) -> ParsedTable:
    """Returns the pairs `below` as matrices. With no header, the columns are the sender, the receiver and the size."""
    at = _columns_of(header) if header else _Columns(0, 1, 2)
    rows, texts = _pairs_among(below, header, at, notes)
    if not rows:
        raise InputError("the list of pairs is empty")
    for row in (*above, *texts):
        if row in above and len(row.cells) > at.size and is_number(row.at(at.size)) and len(row.filled) > 2:
            raise Ambiguous(
                f"line {row.line} looks like a pair, but stands above the header: move it below, or delete it"
            )
        notes.leave_out("text", f"line {row.line}")
    for column, name in enumerate(header.cells if header else ()):
        if column not in at and any(row.at(column) != "" for row in rows):
            notes.leave_out("not needed", f"column {quoted(name) if name else column + 1}")

    sizes = sizes_in(rows, [at.size], options)[:, 0]
    if at.unit is None:
        stated = [row.at(at.size) for row in texts if is_row_of_units(row)]
        named = [header.at(at.size)] if header and bytes_in_unit(header.at(at.size)) != 1 else []
        sizes *= stated_scale([*named, *stated], options, notes)
    else:
        sizes *= _scales(rows, at.unit, options, notes)
    mention_units([*above, *texts], options, notes)
    return _as_matrices(rows, at, sizes, options, notes)


def _as_matrices(rows: Sequence[Row], at: _Columns, sizes: Floats, options: MatrixOptions, notes: Notes) -> ParsedTable:
    senders, receivers = ([label_of(row.cells[column]) for row in rows] for column in (at.sender, at.receiver))
    labels = _racks(senders + receivers, options, notes)
    position = {label.casefold(): index for index, label in enumerate(labels)}
    numbers = np.zeros(len(rows)) if at.step is None else sizes_in(rows, [at.step], options)[:, 0]
    _, steps = np.unique(numbers, return_inverse=True)
    shape = int(steps.max()) + 1, len(labels), len(labels)
    if np.prod(shape) > _MAX_CELLS:
        raise InputError(f"its steps are past the limit of {_MAX_CELLS:,} cells for a list: save them as .npy")
    ends = ([position[label.casefold()] for label in own] for own in (senders, receivers))
    cells = np.ravel_multi_index((steps, *ends), shape)
    if repeats := len(cells) - len(np.unique(cells)):
        notes.remark(f"pairs that are listed again are summed ({repeats:,} of its rows)")
    matrices = np.bincount(cells, sizes, int(np.prod(shape))).astype(np.float64, copy=False).reshape(shape)
    return ParsedTable(unless_only_numbered(labels), matrices[:, None], "a list of pairs", notes)
