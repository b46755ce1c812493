"""spectra replay"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result
from spectra_torch.config.flags import Overrides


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
    for text in totals.notices:
        notice(text)
    if not as_json:
        result(describe(totals, out))
