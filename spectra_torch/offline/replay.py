"""The live loop, on a recorded run. It always plays on the mock."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from spectra_torch.config.schema import Config
from spectra_torch.fabric.registry import injected_outages
from spectra_torch.loop.loop import Loop, StepResult
from spectra_torch.loop.scorer import Extras
from spectra_torch.planning.plan import Plan
from spectra_torch.runs.events import Event
from spectra_torch.runs.folder import PlanKeeper, new_run
from spectra_torch.runs.summary import stream_summary
from spectra_torch.runs.totals import Totals
from spectra_torch.traffic.steps import JobStep, StepSource


class Replay:
    """A loop that has begun at `first_step`, on a fabric with the outages that the config injects."""

    def __init__(
        self,
        traces: StepSource,
        config: Config,
        extras: Extras,
        *,
        first_step: int = 0,
        deliver: Callable[[Plan], None] = lambda plan: None,
    ) -> None:
        self._traces = traces
        self._fabric = config.fabric
        self.too_short = not traces.has_whole_step(first_step + config.planner.lead)
        self.loop = Loop(config, traces.headers, deliver, extras, too_short=self.too_short)
        self.opening_events = self.loop.begin(first_step, injected_outages(config.fabric, first_step))

    def take(self, step: JobStep) -> StepResult:
        return self.loop.take(step, injected_outages(self._fabric, step.number + 1))

    def results(self) -> Iterator[StepResult]:
        """Of every step of the run."""
        return map(self.take, self._traces.steps())

    def events(self, on_step: Callable[[], None] = lambda: None) -> Iterator[Event]:
        """Of the whole run, as a live one would have them."""
        yield from self.opening_events
        for result in self.results():
            yield from result.notices
            yield result.figures
            on_step()


def replay_to(
    traces: StepSource, config: Config, out: Path | None, json_output: BinaryIO | None, on_step: Callable[[], None]
) -> Totals:
    """Replays into a new run folder `out` and as JSON to `json_output`, where those are given."""
    outputs = [json_output] if json_output else []
    if out is None:
        return stream_summary(Replay(traces, config, Extras(order=True)).events(on_step), outputs)
    with ExitStack() as stack:
        folder = stack.enter_context(new_run(out))
        folder.save_config(config)
        traces.copy_into(folder.path)
        outputs.append(stack.enter_context(folder.summary.open("wb")))
        keeper = PlanKeeper(folder, config.storage.max_plans_bytes)
        return stream_summary(Replay(traces, config, Extras(order=True), deliver=keeper.save).events(on_step), outputs)
