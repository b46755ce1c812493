"""`spectra demand`: a run's traffic as text, or exported."""

import codecs
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result, table
from spectra_torch.config.flags import Overrides
from spectra_torch.errors import InputError
from spectra_torch.units import counted, format_bytes

if TYPE_CHECKING:
    from spectra_torch.analysis.demand_export import InOrder, Sums
    from spectra_torch.analysis.run_demand import RunDemand
    from spectra_torch.arrays import Floats
    from spectra_torch.demand.rounds import Round
    from spectra_torch.demand.steps import JobStep

_MOST_STEPS_SHOWN = 10  # a few screens
_WIDEST_TABLE = 16  # racks; about 150 columns
_PAIRS_SHOWN = 10
_ROUNDS_SHOWN = 20


class Level(str, Enum):
    rack = "rack"
    rank = "rank"


class Window(str, Enum):
    iteration = "iteration"
    collective = "collective"


@options.with_config([*options.TRAFFIC_FLAGS, "nvlink_domain"])
def demand(
    run: options.Run,
    level: Annotated[Level, Option(case_sensitive=False, help="Sum by rack, or keep every rank.")] = Level.rack,
    step: Annotated[int | None, Option(min=0, help="Only this step.")] = None,
    op: Annotated[list[str] | None, Option(help="Only this op, like all_to_all. May be repeated.")] = None,
    group: Annotated[list[str] | None, Option(help="Only this process group, by name or by ranks like 0-7.")] = None,
    as_json: options.Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV: a matrix with --step, or else a list of pairs.")] = False,
    out: Annotated[Path | None, Option(help="Write a .csv, .npy or .json file.")] = None,
    window: Annotated[
        Window, Option(case_sensitive=False, help="Sum each step, or with collective give its rounds in order.")
    ] = Window.iteration,
    *,
    overrides: Overrides,
) -> None:
    """Show who sent how many bytes to whom, in each step or each round. A long run is summarised."""
    from spectra_torch.analysis.run_demand import RunDemand
    from spectra_torch.files import atomic_writer
    from spectra_torch.loop.summary_text import describe_models

    suffix = _chosen_format(as_json, as_csv, out)
    if group and window is Window.collective:
        raise InputError("--group chooses from a step's sum, and a round mixes groups: use --op, or drop --window")
    source = RunDemand(*options.open_run(run, overrides), by_rank=level is Level.rank)
    options.mention_run(run, Overrides())  # the fabric makes no difference here
    count = source.traces.count_steps() if step is None else 1
    chosen = [] if step is None else [source.step(step)]
    ops, texts = op or [], []

    def read(advance: Callable[[float], None] = lambda amount: None) -> Iterator["JobStep"]:
        for each in chosen or source.steps():
            yield each
            advance(1)

    with (
        atomic_writer(out) if out else nullcontext(sys.stdout.buffer) as output,
        progress("Reading", lambda: count, prints_meanwhile=bool(suffix) and not out) as advance,
    ):
        if out and suffix == ".csv" and not "".join(source.labels).isascii():
            output.write(codecs.BOM_UTF8)  # without which Excel misreads the labels
        if window is Window.iteration:
            sums = source.matrices(read(advance), ops, group or [])
            if not suffix:
                texts = _sums_as_text(sums, count, source.labels, level.value)
            elif step is None:
                _export_sums(source, sums, suffix, output)
            else:
                _export_one_sum(source, list(sums), suffix, output)
        elif suffix:
            lengths = (len(rounds) for _, rounds in source.rounds(read(), ops))
            _export_rounds(source, source.rounds(read(advance), ops), lengths, suffix, output)
        elif count > _MOST_STEPS_SHOWN:
            texts = [_describe_rounds(*each, level.value) for each in source.rounds([source.step(None)], ops)]
            texts.append("That is the last whole step. --step N shows another, and --csv or --json gives them all.")
        else:
            texts = [_describe_rounds(*each, level.value) for each in source.rounds(read(advance), ops)]
    for text in texts:
        result(text)
    say = notice if suffix else result
    say(f"Wire model: {describe_models(source.wire_models, source.traces.estimated, source.traces.described)}")
    notice(*source.notices.values())


def _chosen_format(as_json: bool, as_csv: bool, out: Path | None) -> str | None:
    """Returns the suffix of the format to export, or None for text."""
    asked = {suffix for suffix, wanted in ((".json", as_json), (".csv", as_csv)) if wanted}
    if out:
        asked.add(out.suffix.lower())
    if len(asked) > 1 or not asked <= {".json", ".csv", ".npy"}:
        raise InputError("choose one format: --json, --csv, or --out with a name that ends in .csv, .npy or .json")
    return asked.pop() if asked else None


def _export_sums(source: "RunDemand", steps: "Sums", suffix: str, output: BinaryIO) -> None:
    from spectra_torch.analysis import demand_export as export

    if suffix == ".npy":
        export.write_sums_npy(output, len(source.labels), steps)
    elif suffix == ".json":
        output.writelines(map(str.encode, export.sums_as_json(source, steps)))
    else:
        output.writelines(map(str.encode, export.sums_as_csv(source.labels, steps)))


def _export_one_sum(source: "RunDemand", steps: "Sums", suffix: str, output: BinaryIO) -> None:
    """Writes a single step, which CSV and .npy hold as a plain matrix."""
    import numpy as np

    from spectra_torch.analysis import demand_export as export

    ((_, matrix),) = steps
    if suffix == ".npy":
        np.save(output, matrix.astype("<f8"))
    elif suffix == ".json":
        _export_sums(source, steps, suffix, output)
    else:
        output.write(export.matrix_as_csv(source.labels, matrix).encode())


def _export_rounds(
    source: "RunDemand", steps: "InOrder", lengths: Iterable[int], suffix: str, output: BinaryIO
) -> None:
    """Writes each step's rounds. `lengths` counts them in a pass of its own, which only an array needs."""
    from spectra_torch.analysis import demand_export as export

    if suffix == ".csv":
        output.writelines(map(str.encode, export.rounds_as_csv(source.labels, steps)))
        return
    most_rounds = max([1, *lengths])  # an array with an empty axis could not be read back
    if suffix == ".npy":
        export.write_rounds_npy(output, len(source.labels), steps, most_rounds)
    else:
        output.writelines(map(str.encode, export.rounds_as_json(source, steps, most_rounds)))


def _sums_as_text(steps: "Sums", count: int, labels: Sequence[str], level: str) -> list[str]:
    if count > _MOST_STEPS_SHOWN:
        return [_summarise_steps(steps, labels, level)]
    return [f"{_title(step, matrix.sum(), level)}\n{_describe_matrix(labels, matrix)}\n" for step, matrix in steps]


def _describe_matrix(labels: Sequence[str], matrix: "Floats") -> str:
    if len(labels) <= _WIDEST_TABLE:
        rows = [[label, *(format_bytes(cell) if cell else "-" for cell in row)] for label, row in zip(labels, matrix)]
        return table([["from \\ to", *labels], *rows])
    heaviest = [divmod(int(flat), len(labels)) for flat in (-matrix).argsort(axis=None, kind="stable")[:_PAIRS_SHOWN]]
    used = [pair for pair in heaviest if matrix[pair]]
    if not used:
        return "no pair sends anything"
    pairs = [[labels[row], "->", labels[column], format_bytes(matrix[row, column])] for row, column in used]
    return f"the heaviest pairs (--json has them all):\n{table(pairs)}"


def _title(step: "JobStep", total_bytes: float, level: str) -> str:
    name = f"step {step.number}{' (after the last boundary)' if step.partial else ''}"
    return f"{name}: {format_bytes(total_bytes)} between {level}s"


def _describe_rounds(step: "JobStep", rounds: Sequence["Round"], level: str) -> str:
    lines = [f"{_title(step, sum(each.demand.total for each in rounds), level)}, in {counted(len(rounds), 'round')}"]
    rows = [["round", "bytes", "pairs", f"busiest {level}", "starts with"]]
    for index, each in enumerate(rounds[:_ROUNDS_SHOWN]):
        assert each.starts_with
        sizes = format_bytes(each.demand.total), f"{len(each.demand.pairs):,}", format_bytes(each.demand.heaviest_line)
        rows.append([str(index), *sizes, each.starts_with.describe()])
    if rounds:
        lines.append(table(rows))
    if len(rounds) > _ROUNDS_SHOWN:
        lines.append(f"... and {len(rounds) - _ROUNDS_SHOWN:,} more (--json, --csv and --out have them all)")
    return "\n".join(lines) + "\n"


def _summarise_steps(steps: "Sums", labels: Sequence[str], level: str) -> str:
    """Returns the range and the mean of the steps, in constant memory. What follows the last boundary is no step."""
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
        lines += ["", f"The mean step: {format_bytes(summed.sum() / count)}", _describe_matrix(labels, summed / count)]
    return "\n".join([*lines, "", "--step N shows one step, and --csv or --json gives them all."])
