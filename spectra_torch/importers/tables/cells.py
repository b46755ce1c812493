"""Grids of cells from delimited text, JSON and workbooks."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.files import decode
from spectra_torch.importers.json_stream import DepthGuard
from spectra_torch.importers.tables.grid import Ambiguous, Row, Table, table_in
from spectra_torch.importers.tables.numerals import Cell, DecimalMark
from spectra_torch.scheduling.demand import MAX_PORTS, check_size, checked_demand

# Text is held whole, as a Python object for each cell, so this trades the largest table against memory and time.
# A round figure, not tuned.
MAX_TEXT_BYTES = 50_000_000
# What a row may hold besides its numbers: an index, a label and a total.
_EXTRA_COLUMNS = 3
# The separator is told from this many last lines, since titles come first. More would cost time, and fewer would
# let footnotes outvote the table. A round figure, not tuned.
_SAMPLE_LINES = 200
# A larger number counts as infinite. A round figure below 1.8e308, past which float() of an integer raises.
_MAX_FINITE = 1e300
_SEPARATORS = "\t;|, "  # in the order in which they are tried
_COMMENT = re.compile(r"\s*(#|//|%|\|[ :]*--)")  # the last is the rule under a Markdown table's header
_BLANKS = " \t\u00a0\u200b\ufeff"


def _too_large() -> InputError:
    return InputError("it is past the limit of 50 MB for a matrix as text or a workbook: save it as .npy")


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [re.sub(r"[ \t]+", " ", line.strip()) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        for cells in reader:
            if len(cells) > MAX_PORTS + _EXTRA_COLUMNS:
                raise Ambiguous(f"a row of {len(cells):,} cells is past the limit of {MAX_PORTS:,} columns")
            yield Row(reader.line_num, [cell.strip(_BLANKS) for cell in cells])
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None


def _likely_separators(lines: list[str]) -> list[str]:
    """The separators that stand in at least half of the last lines, or else the comma."""
    sample = [line.strip(" \n") for line in lines if line.strip()][-_SAMPLE_LINES:]
    likely = []
    for separator in _SEPARATORS:
        lines_with_it = [line for line in sample if separator in line]
        if len(lines_with_it) >= len(sample) / 2:
            likely.append(separator)
    return likely or [","]


def _from_delimited(text: str, marks: Sequence[DecimalMark]) -> Table:
    """The table as read with the first separator that gives one. If none does, the first one's error is raised."""
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    lines = ["\n" if _COMMENT.match(line) else re.sub(r"\s+# .*", "", line) for line in lines]
    if declared:
        separators = [declared[1]]
        lines[0] = "\n"  # blanked, so that the other lines keep their numbers
    else:
        separators = _likely_separators(lines)
    errors = []
    for separator in separators:
        allowed = marks
        # Between commas, a decimal comma would have to be in quotes.
        if separator == "," and len(marks) > 1 and not re.search(r'"[\d. ]+,\d', text):
            allowed = ["point"]
        try:
            return table_in(_rows(lines, separator), allowed)
        except Ambiguous:
            raise
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float("inf") if abs(value) >= _MAX_FINITE else float(value)
    return "" if value is None else str(value).strip(_BLANKS)


def _numbered_rows(rows: list[list[Any]]) -> Iterator[Row]:
    for line, values in enumerate(rows):
        yield Row(line, [_cell(value) for value in values])


def _from_nested(value: Any, labels: Any) -> Table:
    """From nested lists of shape [n, n], [step, n, n] or [step, phase, n, n]."""
    try:
        stack = np.array(value)
    except ValueError:
        raise InputError("it is not square: its rows differ in length") from None
    if stack.ndim not in (3, 4) or not stack.size:
        stack = checked_demand(stack)[None]
    if stack.ndim == 3:
        stack = stack[:, None]  # one phase in each step
    steps = np.array([[checked_demand(matrix) for matrix in step] for step in stack])
    names = tuple(map(str, labels)) if isinstance(labels, list) else None
    if names is not None and not len(names) == len(set(names)) == steps.shape[-1]:
        raise InputError(f"it needs {steps.shape[-1]} different labels")
    return Table(names, steps)


def _from_json(text: str, marks: Sequence[DecimalMark]) -> Table:
    DepthGuard().check(text.encode())
    try:
        value = json.loads(text)
    except ValueError as error:
        raise InputError(f"its JSON is damaged or cut short ({error})") from None
    try:
        return _from_json_value(value, marks)
    except (LookupError, TypeError, AttributeError):
        raise InputError("its JSON holds no matrix: expected a list of rows") from None


def _from_json_value(value: Any, marks: Sequence[DecimalMark]) -> Table:
    labels = None
    if isinstance(value, dict):
        labels = value.get("labels", value.get("racks"))
        if "phases" in value:
            raise InputError("it is a plan, and not a demand matrix")
        if "steps" in value:  # as `spectra demand --json` prints it
            return _from_nested([step["bytes"] for step in value["steps"]], labels)
        if "columns" in value:  # pandas' orient="split"
            header = ["", *value["columns"]]
            body = [[name, *row] for name, row in zip(value["index"], value["data"])]
            return table_in(_numbered_rows([header, *body]), marks)
        if value and all(isinstance(inner, dict) for inner in value.values()):
            raise InputError(
                "an object of objects is ambiguous, since either key may be the sender: save a list of rows"
            )
        matrix_key = next((key for key in ("bytes", "matrix", "demand", "data") if key in value), "")
        value = value[matrix_key]  # the caller turns a KeyError into its message
    if value and isinstance(value[0], dict):  # a list of records
        header = list(value[0])
        body = [[record.get(key) for key in header] for record in value]
        return table_in(_numbered_rows([header, *body]), marks)
    return _from_nested(value, labels)


def read_text_table(stream: IO[bytes], marks: Sequence[DecimalMark]) -> Table:
    """Reads JSON or delimited text, trying the decimal marks in `marks`. Raises InputError if it holds no matrix."""
    data = stream.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise _too_large()
    text = decode(data)
    if not text.strip():
        raise InputError("the file is empty")
    is_json = re.match(r'\s*(\{\s*["}]|\[\s*([\[\]{"\d-]|$))', text)
    return _from_json(text, marks) if is_json else _from_delimited(text, marks)


def _sheets(stream: IO[bytes]) -> dict[str, list[Row]]:
    import openpyxl

    if sum(member.file_size for member in zipfile.ZipFile(stream).infolist()) > MAX_TEXT_BYTES:
        raise _too_large()
    sheets: dict[str, list[Row]] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            rows = sheets[sheet.title] = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                check_size(len(values) - _EXTRA_COLUMNS)
                if values and not _COMMENT.match(str(values[0])):
                    rows.append(Row(line, [*map(_cell, values)]))
    return sheets


def read_workbook(stream: IO[bytes], marks: Sequence[DecimalMark]) -> Table:
    """Reads an .xlsx file. Raises InputError unless its longest sheet, and no other, holds a matrix."""
    try:
        sheets = _sheets(stream)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise InputError(f"the workbook is damaged ({error})") from None
    tables: dict[str, Table] = {}
    for title in sorted(sheets, key=lambda title: len(sheets[title]), reverse=True):
        try:
            tables[title] = table_in(sheets[title], marks)
        except InputError as error:
            if not tables:  # the longest sheet is the one that was meant
                raise InputError(f"sheet {title!r}: {error}") from None
    if len(tables) != 1:
        raise InputError(f"it is ambiguous which sheet to read: {', '.join(tables)} all hold a matrix. Keep one")
    return next(iter(tables.values()))
