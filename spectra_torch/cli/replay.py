"""spectra replay"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result


def replay(
    run: options.Run,
    out: Annotated[Path | None, Option(help="Keep the plans and the summary, as a new run.")] = None,
    as_json: options.Json = False,
    config: options.ConfigFile = None,
    switches: options.Switches = None,
    bandwidth: options.Bandwidth = None,
    delay: options.Delay = None,
    ranks_per_rack: options.RanksPerRack = None,
    method: options.Method = None,
    window: options.Window = None,
) -> None:
    """Run the live loop on a recorded run, against the mock fabric."""
    flags = options.flags(locals())
    from spectra_torch.offline.replay import replay_to
    from spectra_torch.runs.folder import open_run
    from spectra_torch.runs.summary_text import describe

    traces, settings = open_run(run, config, flags)
    options.mention_attempts(run)

    def watch(events: Iterator[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        with progress("Replaying", traces.count_steps) as advance:
            for event in events:
                advance("step" in event)
                yield event

    totals = replay_to(traces, settings, out, sys.stdout.buffer if as_json else None, watch)
    for text in totals.warnings.values():
        notice(text)
    if not as_json:
        result(describe(totals.as_dict(), out))
