"""A run's demand as text: each step of a short run, or a summary of a long one."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from spectra_torch.cli.output import table
from spectra_torch.units import counted, format_bytes

if TYPE_CHECKING:
    from spectra_torch.arrays import Floats
    from spectra_torch.demand.steps import JobStep

MOST_STEPS_SHOWN = 10  # a few screens
_WIDEST_TABLE = 16  # racks; about 150 columns
_PAIRS_SHOWN = 10


def _matrix(labels: Sequence[str], matrix: "Floats") -> str:
    if len(labels) <= _WIDEST_TABLE:
        rows = [[label, *(format_bytes(cell) if cell else "-" for cell in row)] for label, row in zip(labels, matrix)]
        return table([["from \\ to", *labels], *rows])
    heaviest = [divmod(int(flat), len(labels)) for flat in (-matrix).argsort(axis=None, kind="stable")[:_PAIRS_SHOWN]]
    used = [pair for pair in heaviest if matrix[pair]]
    if not used:
        return "no pair sends anything"
    pairs = [[labels[row], "->", labels[column], format_bytes(matrix[row, column])] for row, column in used]
    return f"the heaviest pairs (--json has them all):\n{table(pairs)}"


def describe_step(step: "JobStep", matrix: "Floats", labels: Sequence[str], level: str) -> str:
    title = f"step {step.number}{' (after the last boundary)' if step.partial else ''}"
    return f"{title}: {format_bytes(matrix.sum())} between {level}s\n{_matrix(labels, matrix)}\n"


def summarise_steps(steps: Iterable[tuple["JobStep", "Floats"]], labels: Sequence[str], level: str) -> str:
    """In constant memory. Traffic after the last boundary is no step, so it stays out of the mean."""
    import numpy as np

    summed, count, after_last = np.zeros((len(labels), len(labels))), 0, 0.0
    lightest, heaviest = (float("inf"), 0), (-1.0, 0)
    for step, matrix in steps:
        total = float(matrix.sum())
        if step.partial:
            after_last += total
            continue
        summed += matrix
        count += 1
        if total < lightest[0]:
            lightest = total, step.number
        if total > heaviest[0]:
            heaviest = total, step.number
    lines = [f"{counted(count, 'step')}: {format_bytes(summed.sum())} between {level}s in all"]
    if after_last:
        lines[0] += f", and {format_bytes(after_last)} more after the last boundary"
    if lightest[0] < heaviest[0]:
        least, most = (f"{format_bytes(total)} (step {number})" for total, number in (lightest, heaviest))
        lines.append(f"A step has from {least} to {most}")
    if count:
        lines += ["", f"The mean step: {format_bytes(summed.sum() / count)}", _matrix(labels, summed / count)]
    return "\n".join([*lines, "", "--step N shows one step, and --csv or --json gives them all."])
