"""spectra sweep"""

import csv
import json
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result, table
from spectra_torch.config.flags import Overrides
from spectra_torch.errors import InputError
from spectra_torch.units import format_bandwidth, format_seconds

if TYPE_CHECKING:
    from spectra_torch.offline.sweep import Trial

_TIMES = {
    "achieved": "completion_s",
    "hindsight": "hindsight_s",
    "bound": "lower_bound_s",
    "round-robin": "round_robin_s",
    "packet": "packet_s",
}


def _as_table(trials: Sequence["Trial"]) -> str:
    from spectra_torch.runs.summary_text import describe_models

    cells = [["switches", "delay", "bandwidth", "racks", "method", "window", *_TIMES, "achieved/packet"]]
    for trial in trials:
        fabric, mean = trial.config.fabric, trial.totals.mean
        cells.append(
            [
                str(fabric.switches),
                format_seconds(fabric.reconfiguration_delay_s),
                format_bandwidth(fabric.port_bandwidth_bps),
                str(len(trial.job.racks)),
                trial.job.method,
                trial.job.window,
                *(format_seconds(mean[key]) for key in _TIMES.values()),
                f"{mean['completion_s'] / mean['packet_s']:,.2f}x" if mean["packet_s"] else "-",
            ]
        )
    used = sorted({name for trial in trials for name in trial.totals.wire_models})
    return (
        f"{table(cells)}\n\nMean time a step on the mock fabric, after any warm-up.\nRound-robin ignores "
        "who talks to whom; packet is an ideal packet network of the same capacity.\n"
        f"Wire model: {describe_models(used, trials[0].job.estimated)}."
    )


@options.with_config(options.ALL_FLAGS, as_lists=True)
def sweep(
    run: options.Run,
    as_json: options.Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    *,
    overrides: Overrides,
) -> None:
    """Replay a run on every combination of fabrics, beside round-robin and an ideal packet network."""
    from spectra_torch.offline.sweep import combinations, try_config
    from spectra_torch.runs.folder import open_run

    if as_json and as_csv:
        raise InputError("choose one of --json and --csv")
    traces, base = open_run(run, Overrides(overrides.file))
    configs = combinations(base, {name: values.split(",") for name, values in overrides.flags.items()})
    options.mention_attempts(run)
    with progress("Sweeping", lambda: len(configs) * traces.count_steps()) as advance:
        trials = [try_config(traces, config, lambda: advance(1)) for config in configs]
    warnings = {kind: text for trial in trials for kind, text in trial.totals.warnings.items()}
    for text in warnings.values():
        notice(text)
    if not all(trial.totals.planned_steps for trial in trials):
        notice("the run is too short to plan ahead, so compare the hindsight times")
    rows = [trial.as_row() for trial in trials]
    if as_json:
        print(json.dumps({"results": rows}, indent=1))
    elif as_csv:
        writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"wire_models": " ".join(row["wire_models"])} for row in rows)
    else:
        result(_as_table(trials))
