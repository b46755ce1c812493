"""The live loop, on a recorded run. It always plays on the mock."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from spectra_torch.config.schema import Config
from spectra_torch.loop.loop import Loop
from spectra_torch.planning.plan import Plan
from spectra_torch.runs.folder import PlanKeeper, new_run
from spectra_torch.runs.summary import Event, Totals, stream_summary
from spectra_torch.traffic.steps import JobStep
from spectra_torch.traffic.trace import Traces


def replay(
    traces: Traces, config: Config, deliver: Callable[[Plan], None] = lambda plan: None, *, cost_of_order: bool = True
) -> Iterator[Event]:
    loop = Loop(config, traces.headers, deliver, knows_order=cost_of_order)
    yield from loop.begin()
    for records in traces.steps():
        yield from loop.take(JobStep(records, traces.world_size))


def replay_to(
    traces: Traces,
    config: Config,
    out: Path | None,
    json_output: BinaryIO | None,
    watch: Callable[[Iterator[Event]], Iterator[Event]],
) -> Totals:
    """Replays into a new run folder `out` and as JSON to `json_output`, where those are given."""
    outputs = [json_output] if json_output else []
    if out is None:
        return stream_summary(watch(replay(traces, config)), outputs)
    with ExitStack() as stack:
        folder = stack.enter_context(new_run(out))
        folder.save_config(config)
        for path in traces.paths:
            shutil.copyfile(path, folder.trace / path.name)
        outputs.append(stack.enter_context(folder.summary.open("wb")))
        events = replay(traces, config, PlanKeeper(folder, config.storage.max_plans_bytes).save)
        return stream_summary(watch(events), outputs)
