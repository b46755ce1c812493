"""spectra demand"""

import json
from enum import Enum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, result, table
from spectra_torch.units import format_bytes

if TYPE_CHECKING:
    from spectra_torch.scheduling.model import Floats

_WIDEST_TABLE = 16


class Level(str, Enum):
    rack = "rack"
    rank = "rank"


def _whole_where_exact(matrix: "Floats") -> Any:
    exact = matrix.max() < 2**63 and (matrix == matrix.round()).all()
    return (matrix.astype("int64") if exact else matrix).tolist()


def _as_text(labels: tuple[str, ...], matrix: "Floats") -> str:
    if len(labels) <= _WIDEST_TABLE:
        rows = [[label, *(format_bytes(cell) if cell else "-" for cell in row)] for label, row in zip(labels, matrix)]
        return table([["from \\ to", *labels], *rows])
    heaviest = [divmod(int(flat), len(labels)) for flat in (-matrix).argsort(axis=None, kind="stable")[:10]]
    pairs = [[labels[row], "->", labels[column], format_bytes(matrix[row, column])] for row, column in heaviest]
    return f"the heaviest pairs (--json has them all):\n{table(pairs)}"


def demand(
    run: options.Run,
    level: Annotated[Level, Option(case_sensitive=False, help="Sum by rack, or keep every rank.")] = Level.rack,
    step: Annotated[int | None, Option(min=0, help="Only this step.")] = None,
    as_json: options.Json = False,
    config: options.ConfigFile = None,
    ranks_per_rack: options.RanksPerRack = None,
) -> None:
    """Show who sent how many bytes to whom, in each step."""
    flags = options.flags(locals())
    from spectra_torch.control.inspection import RunDemand
    from spectra_torch.control.run_folder import open_run
    from spectra_torch.control.summary_text import describe_models

    source = RunDemand(*open_run(run, config, flags), by_rank=level is Level.rank)
    options.mention_attempts(run)
    steps = source.steps() if step is None else [source.step(step)]
    if as_json:
        print(f'{{"labels": {json.dumps(source.labels)}, "steps": [', end="")
    for index, job_step in enumerate(steps):
        matrix = source.builder.matrix(job_step.parts())
        if as_json:
            entry = {"step": job_step.number, "bytes": _whole_where_exact(matrix)}
            print(
                ",\n" if index else "\n",
                json.dumps(entry | {"partial": True} if job_step.partial else entry),
                end="",
            )
        else:
            title = f"step {job_step.number}{' (after the last boundary)' if job_step.partial else ''}"
            result(f"{title}: {format_bytes(matrix.sum())} between {level.value}s\n{_as_text(source.labels, matrix)}\n")
    models = sorted(source.builder.models_used)
    if as_json:
        print(f'\n], "wire_models": {json.dumps(models)}}}')
    else:
        result(f"Wire model: {describe_models(models, False)}")
    for text in source.notices.values():
        notice(text)
