"""spectra sweep"""

import csv
import json
import sys
from typing import Annotated, Any

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result, table
from spectra_torch.errors import InputError
from spectra_torch.units import format_bandwidth, format_seconds

_TIMES = {
    "achieved": "completion_s",
    "hindsight": "hindsight_s",
    "bound": "lower_bound_s",
    "round-robin": "round_robin_s",
    "packet": "packet_s",
}


def _several(example: str) -> Any:
    return Option(metavar="A,B,...", help=f"Values to try, like {example}.")


def _as_table(rows: list[dict[str, Any]]) -> str:
    from spectra_torch.runs.summary_text import describe_models

    cells = [["switches", "delay", "bandwidth", "racks", "method", "window", *_TIMES, "achieved/packet"]]
    for row in rows:
        fabric = [format_seconds(row["reconfiguration_delay_s"]), format_bandwidth(row["port_bandwidth_bps"])]
        times = [format_seconds(row[key]) for key in _TIMES.values()]
        ratio = f"{row['completion_s'] / row['packet_s']:,.2f}x" if row["packet_s"] else "-"
        cells.append([str(row["switches"]), *fabric, str(row["racks"]), row["method"], row["window"], *times, ratio])
    models = describe_models(sorted({name for row in rows for name in row["wire_models"]}), rows[0]["estimated"])
    return (
        f"{table(cells)}\n\nMean time a step on the mock fabric, after any warm-up.\nRound-robin ignores "
        f"who talks to whom; packet is an ideal packet network of the same capacity.\nWire model: {models}."
    )


def sweep(
    run: options.Run,
    switches: Annotated[str | None, _several("2,4,8")] = None,
    delay: Annotated[str | None, _several("10us,1ms")] = None,
    bandwidth: Annotated[str | None, _several("400Gbps,800Gbps")] = None,
    ranks_per_rack: Annotated[str | None, _several("1,8")] = None,
    method: Annotated[str | None, _several("auto,spectra")] = None,
    window: Annotated[str | None, _several("iteration,collective")] = None,
    config: options.ConfigFile = None,
    as_json: options.Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
) -> None:
    """Replay a run on every combination of fabrics, beside round-robin and an ideal packet network."""
    choices = {name: str(values).split(",") for name, values in options.flags(locals()).items() if values is not None}
    from spectra_torch.offline import sweep as sweeping
    from spectra_torch.runs.folder import open_run

    if as_json and as_csv:
        raise InputError("choose one of --json and --csv")
    traces, base = open_run(run, config, {})
    configs, warnings = sweeping.combinations(base, choices), dict[str, str]()
    options.mention_attempts(run)
    with progress("Sweeping", lambda: len(configs) * traces.count_steps()) as advance:
        rows = list(sweeping.sweep(traces, configs, lambda: advance(1), warnings))
    for text in warnings.values():
        notice(text)
    if as_json:
        print(json.dumps({"results": rows}, indent=1))
    elif as_csv:
        writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"wire_models": " ".join(row["wire_models"])} for row in rows)
    else:
        result(_as_table(rows))
