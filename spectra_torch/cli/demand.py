"""spectra demand"""

import codecs
import sys
from contextlib import nullcontext
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, result, table
from spectra_torch.config.flags import Overrides
from spectra_torch.errors import InputError
from spectra_torch.units import format_bytes

if TYPE_CHECKING:
    from spectra_torch.scheduling.model import Floats

_WIDEST_TABLE = 16  # racks; about 150 columns
_PAIRS_SHOWN = 10


class Level(str, Enum):
    rack = "rack"
    rank = "rank"


def _as_text(labels: tuple[str, ...], matrix: "Floats") -> str:
    if len(labels) <= _WIDEST_TABLE:
        rows = [[label, *(format_bytes(cell) if cell else "-" for cell in row)] for label, row in zip(labels, matrix)]
        return table([["from \\ to", *labels], *rows])
    heaviest = [divmod(int(flat), len(labels)) for flat in (-matrix).argsort(axis=None, kind="stable")[:_PAIRS_SHOWN]]
    pairs = [[labels[row], "->", labels[column], format_bytes(matrix[row, column])] for row, column in heaviest]
    return f"the heaviest pairs (--json has them all):\n{table(pairs)}"


@options.with_config(options.TRAFFIC_FLAGS)
def demand(
    run: options.Run,
    level: Annotated[Level, Option(case_sensitive=False, help="Sum by rack, or keep every rank.")] = Level.rack,
    step: Annotated[int | None, Option(min=0, help="Only this step.")] = None,
    op: Annotated[list[str] | None, Option(help="Only this op, like all_to_all. May be repeated.")] = None,
    group: Annotated[list[str] | None, Option(help="Only this process group, by name or by ranks like 0-7.")] = None,
    as_json: options.Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV: a matrix with --step, or else a list of pairs.")] = False,
    out: Annotated[Path | None, Option(help="Write a .csv, .npy or .json file.")] = None,
    *,
    overrides: Overrides,
) -> None:
    """Show who sent how many bytes to whom, in each step."""
    from spectra_torch.files import atomic_writer
    from spectra_torch.offline import demand_export as export
    from spectra_torch.offline.opening import open_run
    from spectra_torch.offline.run_demand import RunDemand
    from spectra_torch.runs.summary_text import describe_models

    asked = {suffix for suffix, wanted in ((".json", as_json), (".csv", as_csv)) if wanted}
    if out:
        asked.add(out.suffix.lower())
    if len(asked) > 1 or not asked <= {".json", ".csv", ".npy"}:
        raise InputError("choose one format: --json, --csv, or --out with a name that ends in .csv, .npy or .json")
    source = RunDemand(*open_run(run, overrides), by_rank=level is Level.rank)
    options.mention_run(run, Overrides())  # the fabric makes no difference here
    steps = source.matrices(source.steps() if step is None else [source.step(step)], op or [], group or [])
    if asked:
        with atomic_writer(out) if out else nullcontext(sys.stdout.buffer) as output:
            if ".npy" in asked:
                export.write_npy(output, len(source.labels), steps, as_matrix=step is not None)
            elif ".json" in asked:
                output.writelines(map(str.encode, export.json_chunks(source, steps)))
            else:
                if out and not "".join(source.labels).isascii():
                    output.write(codecs.BOM_UTF8)  # without which Excel misreads the labels
                output.writelines(map(str.encode, export.csv_chunks(source.labels, steps, as_matrix=step is not None)))
    else:
        for job_step, matrix in steps:
            title = f"step {job_step.number}{' (after the last boundary)' if job_step.partial else ''}"
            result(f"{title}: {format_bytes(matrix.sum())} between {level.value}s")
            result(f"{_as_text(source.labels, matrix)}\n")
    say = notice if asked else result
    say(f"Wire model: {describe_models(source.wire_models, source.traces.estimated, source.traces.described)}")
    for text in source.notices.values():
        notice(text)
