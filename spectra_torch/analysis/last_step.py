"""The answer for a run that has just ended, whose live loop saw only sums."""

from spectra_torch.analysis.replay import Replay
from spectra_torch.config.schema import Config
from spectra_torch.demand.traces import Traces
from spectra_torch.loop.scorer import OptionalFigures
from spectra_torch.loop.verdict import Answer
from spectra_torch.runs.folder import RunFolder
from spectra_torch.runs.summary import Totals

# The job is over and its user is waiting, so this is only for runs that take about a second to read and to plan.
_MAX_TRACE_BYTES = 50_000_000
_MAX_RACKS = 32


def answer_from_last_step(folder: RunFolder, config: Config, live: Totals) -> Answer | None:
    """With hindsight, in order. None if the run is large, or some of its traces are on other hosts or cut short."""
    if live.job is None or len(live.job.racks) > _MAX_RACKS:
        return None
    traces = Traces(folder.trace)
    if sum(path.stat().st_size for path in traces.paths) > _MAX_TRACE_BYTES:
        return None
    last = live.steps - 1
    first = max(last - 1, 0)  # the round-robin sizes its slots from the step before
    steps = list(traces.steps(lambda number: first <= number <= last))
    if not steps or steps[-1].number != last or steps[-1].missing_ranks:
        return None
    replay = Replay(traces, config, OptionalFigures(order=True), first_step=first)
    *_, result = map(replay.take, steps)
    totals = Totals([*replay.opening_events, *result.notices, result.figures])
    totals.warnings |= live.warnings
    return Answer.of(totals)
