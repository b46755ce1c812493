"""spectra demand"""

import codecs
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.demand_text import MOST_STEPS_SHOWN, describe_step, summarise_steps
from spectra_torch.cli.output import notice, progress, result
from spectra_torch.config.flags import Overrides
from spectra_torch.errors import InputError

if TYPE_CHECKING:
    from spectra_torch.analysis.run_demand import RunDemand
    from spectra_torch.arrays import Floats
    from spectra_torch.demand.steps import JobStep

Matrices = Iterator[tuple["JobStep", "Floats"]]


class Level(str, Enum):
    rack = "rack"
    rank = "rank"


def _export(source: "RunDemand", steps: Matrices, suffix: str, out: Path | None, as_matrix: bool) -> None:
    from spectra_torch.analysis import demand_export as export
    from spectra_torch.files import atomic_writer

    with atomic_writer(out) if out else nullcontext(sys.stdout.buffer) as output:
        if suffix == ".npy":
            export.write_npy(output, len(source.labels), steps, as_matrix=as_matrix)
        elif suffix == ".json":
            output.writelines(map(str.encode, export.json_chunks(source, steps)))
        else:
            if out and not "".join(source.labels).isascii():
                output.write(codecs.BOM_UTF8)  # without which Excel misreads the labels
            output.writelines(map(str.encode, export.csv_chunks(source.labels, steps, as_matrix=as_matrix)))


def _advancing(steps: Matrices, advance: Callable[[float], None]) -> Matrices:
    for each in steps:
        yield each
        advance(1)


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
    """Show who sent how many bytes to whom, in each step. A long run is summarised."""
    from spectra_torch.analysis.run_demand import RunDemand
    from spectra_torch.loop.summary_text import describe_models

    asked = {suffix for suffix, wanted in ((".json", as_json), (".csv", as_csv)) if wanted}
    if out:
        asked.add(out.suffix.lower())
    if len(asked) > 1 or not asked <= {".json", ".csv", ".npy"}:
        raise InputError("choose one format: --json, --csv, or --out with a name that ends in .csv, .npy or .json")
    source = RunDemand(*options.open_run(run, overrides), by_rank=level is Level.rank)
    options.mention_run(run, Overrides())  # the fabric makes no difference here
    count = source.traces.count_steps() if step is None else 1
    with progress("Reading", lambda: count, prints_meanwhile=bool(asked) and not out) as advance:
        chosen = source.steps() if step is None else [source.step(step)]
        steps = _advancing(source.matrices(chosen, op or [], group or []), advance)
        if asked:
            _export(source, steps, min(asked), out, as_matrix=step is not None)
            texts = []
        elif count > MOST_STEPS_SHOWN:
            texts = [summarise_steps(steps, source.labels, level.value)]
        else:
            texts = [describe_step(*each, source.labels, level.value) for each in steps]
    for text in texts:
        result(text)
    say = notice if asked else result
    say(f"Wire model: {describe_models(source.wire_models, source.traces.estimated, source.traces.described)}")
    for text in source.notices.values():
        notice(text)
