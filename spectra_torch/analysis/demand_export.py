"""A run's matrices as JSON, CSV and .npy."""

import csv
import io
import json
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from spectra_torch.analysis.run_demand import RunDemand
from spectra_torch.arrays import Floats
from spectra_torch.demand.steps import JobStep
from spectra_torch.scheduling.model import whole_where_exact

Steps = Iterable[tuple[JobStep, Floats]]


def json_chunks(source: RunDemand, steps: Steps) -> Iterator[str]:
    yield f'{{"labels": {json.dumps(source.labels)}, "steps": ['
    for index, (step, matrix) in enumerate(steps):
        entry = {"step": step.number, "bytes": whole_where_exact(matrix).tolist()}
        yield (",\n" if index else "\n") + json.dumps(entry | {"partial": True} if step.partial else entry)
    wire_models, estimated = json.dumps(source.wire_models), json.dumps(source.traces.estimated)
    described = ', "described": true' if source.traces.described else ""
    yield f'\n], "wire_models": {wire_models}, "estimated": {estimated}{described}}}\n'


def _as_text(label: str) -> str:
    """A spreadsheet would run `=...` as a formula, and turn `007` or `1-2` into a number or a date."""
    safe = re.fullmatch(r"0|[1-9]\d{0,9}", label) or re.match(r"[^\W\d]", label)
    looks_typed = re.fullmatch(r"(?i)true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W?\d+", label)
    return label if safe and not looks_typed else f"'{label}"


def _csv(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def csv_chunks(labels: Sequence[str], steps: Steps, *, as_matrix: bool) -> Iterator[str]:
    """One step as a labelled matrix, or several as a list. Its zero diagonal keeps idle racks and steps in it."""
    names = [_as_text(label) for label in labels]
    yield _csv([["", *names] if as_matrix else ["step", "src", "dst", "bytes"]])
    for step, matrix in steps:
        cells = whole_where_exact(matrix).tolist()
        if as_matrix:
            yield _csv([name, *row] for name, row in zip(names, cells))
        else:
            listed = np.argwhere((matrix > 0) | np.eye(len(names), dtype=bool)).tolist()
            yield _csv([step.number, names[row], names[column], cells[row][column]] for row, column in listed)


def write_npy(output: BinaryIO, n: int, steps: Steps, *, as_matrix: bool) -> None:
    """[n, n] or [step, n, n]. The header needs the count, so the steps wait in a temporary file."""
    with tempfile.TemporaryFile() as body:
        count = 0
        for _, matrix in steps:
            body.write(matrix.astype("<f8").tobytes())
            count += 1
        shape = (n, n) if as_matrix else (count, n, n)
        np.lib.format.write_array_header_1_0(output, {"descr": "<f8", "fortran_order": False, "shape": shape})
        body.seek(0)
        shutil.copyfileobj(body, output)
