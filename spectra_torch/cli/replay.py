"""The commands that replay a run: `spectra replay`, `sweep`, `report` and `export`."""

import csv
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result, table
from spectra_torch.config.flags import Overrides
from spectra_torch.errors import InputError
from spectra_torch.units import format_bandwidth, format_seconds

if TYPE_CHECKING:
    from spectra_torch.analysis.sweep import Trial

# Columns that would only make the table wider.
_LEFT_OUT_AT = {"hops": "1", "fallback": "none", "wire model": "auto"}


@options.with_config(options.ALL_FLAGS)
def replay(
    run: options.Run,
    out: Annotated[Path | None, Option(help="Keep the plans and the summary, as a new run.")] = None,
    as_json: options.Json = False,
    *,
    overrides: Overrides,
) -> None:
    """Run the live loop on a recorded run, against the mock fabric."""
    from spectra_torch.analysis.replay import replay_to
    from spectra_torch.loop.summary_text import describe

    traces, settings = options.open_run(run, overrides)
    options.mention_run(run, overrides)
    with progress("Replaying", traces.count_steps, prints_meanwhile=as_json) as advance:
        totals = replay_to(traces, settings, out, sys.stdout.buffer if as_json else None, lambda: advance(1))
    options.mention_methods([settings])
    notice(*totals.notices)
    if not as_json:
        result(describe(totals, out))


def _cells(trial: "Trial") -> dict[str, str]:
    fabric, answer, mean = trial.config.fabric, trial.answer, trial.totals.mean
    is_summed = trial.job.window == "iteration"
    return {
        "switches": str(fabric.switches),
        "delay": format_seconds(fabric.reconfiguration_delay_s),
        "bandwidth": format_bandwidth(fabric.port_bandwidth_bps),
        "hops": str(fabric.max_hops),
        "fallback": format_bandwidth(fabric.fallback_bandwidth_bps) if fabric.fallback_bandwidth_bps else "none",
        "wire model": trial.config.capture.wire_model,
        "racks": str(len(trial.job.racks)),
        "method": trial.job.method,
        "window": trial.job.window,
        "in order": format_seconds(answer.circuits_s) + ("*" if answer.with_hindsight else " "),
        "packet": format_seconds(answer.packet_s),
        "adds at most": answer.added(),
        "verdict": answer.verdict.short,
        "round-robin": format_seconds(answer.round_robin_s) + ("=" if answer.round_robin_does_as_well else " "),
        "as one sum": format_seconds(mean["completion_s" if is_summed else "as_one_sum_s"]),
    }


def _as_table(trials: Sequence["Trial"]) -> str:
    from spectra_torch.loop.summary_text import ONE_SUM_CAVEAT, describe_models

    rows = [_cells(trial) for trial in trials]
    for name, default in _LEFT_OUT_AT.items():
        if all(row[name] == default for row in rows):
            for row in rows:
                del row[name]
    # An emulated run's step has the packet network's time in it, which differs from row to row.
    steps_s = sorted(trial.answer.step_s for trial in trials if trial.answer.step_s)
    takes = " to ".join(dict.fromkeys(map(format_seconds, steps_s[:1] + steps_s[-1:])))
    step = f"The step itself takes {takes}." if takes else "The step's own duration is not known."
    notes = [
        f"Mean time a step on the mock fabric, after any warm-up. {step}",
        "Packet is an ideal packet network of the same capacity, and round-robin is blind. Both are in order too.",
        f"As one sum {ONE_SUM_CAVEAT}.",
    ]
    if any(trial.totals.is_too_short for trial in trials):
        notes.append("* With hindsight: the run is too short to plan ahead.")
    elif any(trial.answer.with_hindsight for trial in trials):
        notes.append("* With hindsight. Add --window collective to plan ahead.")
    if any(trial.answer.round_robin_does_as_well for trial in trials):
        notes.append("= A blind round-robin would do about as well, or better.")
    if any(trial.answer.traffic_is_missing for trial in trials):
        notes.append("The verdict is withheld, because traffic or its order is known to be missing.")
    used = sorted({name for trial in trials for name in trial.totals.wire_models})
    notes.append(f"Wire model: {describe_models(used, trials[0].job.estimated, trials[0].job.described)}.")
    return "\n".join([table([list(rows[0]), *(list(row.values()) for row in rows)]), "", *notes])


@options.with_config(options.ALL_FLAGS, as_lists=True)
def sweep(
    run: options.Run,
    as_json: options.Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    *,
    overrides: Overrides,
) -> None:
    """Replay a run on every combination of fabrics, beside round-robin and an ideal packet network."""
    from spectra_torch.analysis.sweep import combinations, try_config
    from spectra_torch.scheduling.methods import is_users, load_scheduler

    if as_json and as_csv:
        raise InputError("choose one of --json and --csv")
    traces, base = options.open_run(run, Overrides(overrides.file))
    configs = combinations(base, {name: values.split(",") for name, values in overrides.flags.items()})
    for config in configs:
        if is_users(config.planner.method):
            load_scheduler(config.planner.method)  # a wrong name is refused before the first replay
    options.mention_run(run, overrides)
    with progress("Sweeping", lambda: len(configs) * traces.count_steps()) as advance:
        trials = [try_config(traces, config, lambda: advance(1)) for config in configs]
    notice(*dict.fromkeys(text for trial in trials for text in trial.totals.notices))
    options.mention_methods(configs)
    rows = [trial.as_row() for trial in trials]
    if as_json:
        print(json.dumps({"results": rows}, indent=1))
    elif as_csv:
        writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"wire_models": " ".join(row["wire_models"])} for row in rows)
    else:
        result(_as_table(trials))


@options.with_config(options.ALL_FLAGS)
def report(
    run: options.Run,
    out: Annotated[Path | None, Option(help="The page to write. By default report.html in the run.")] = None,
    *,
    overrides: Overrides,
) -> None:
    """Write one self-contained HTML page: would circuits work for this job?"""
    from spectra_torch.files import atomic_writer
    from spectra_torch.report.html import render
    from spectra_torch.report.survey import Surveyor
    from spectra_torch.runs.folder import RunFolder

    traces, config = options.open_run(run, overrides)
    surveyor = Surveyor(traces, config)
    out = out or run / "report.html"
    options.mention_run(run, overrides)
    with atomic_writer(out) as page, progress("Replaying", lambda: surveyor.work) as advance:
        survey = surveyor.run(lambda: advance(1))
        page.write(render(survey, RunFolder(run)))
    options.mention_methods([config])
    notice(*survey.totals.notices)
    result(f"The report is {out}")


@options.with_config(options.ALL_FLAGS)
def export(
    source: Annotated[Path, Argument(metavar="PLAN.json|RUN")],
    out: Annotated[Path, Option(help="The JSON file to write.")],
    *,
    overrides: Overrides,
) -> None:
    """Write a plan, or a run as the mock plays it, as a Chrome trace for Perfetto."""
    from spectra_torch.files import atomic_writer
    from spectra_torch.plan.format import Plan
    from spectra_torch.plan.soundness import plan_faults
    from spectra_torch.report import perfetto

    options.refuse_overwriting(source, out)
    if source.is_dir():
        traces, config = options.open_run(source, overrides)
        options.mention_run(source, overrides)
        with atomic_writer(out) as output, progress("Replaying", traces.count_steps) as advance:
            perfetto.write_trace(perfetto.run_events(traces, config, notice, lambda: advance(1)), output)
    else:
        with progress("Exporting"):
            plan = Plan.load(source)
            if faults := plan_faults(plan):
                raise InputError(f"{source} is not a valid plan: {faults[0]}. `spectra verify` lists its faults")
            with atomic_writer(out) as output:
                perfetto.write_trace(perfetto.plan_events(plan), output)
    result(f"Open {out} in Perfetto")
