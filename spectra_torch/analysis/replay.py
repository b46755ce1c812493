"""The live loop, on a recorded run. It always plays on the mock."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from spectra_torch.analysis.with_ring import compare_with_ring, more_telling
from spectra_torch.config.schema import Config
from spectra_torch.demand.steps import JobStep, StepSource
from spectra_torch.fabric.registry import injected_outages
from spectra_torch.loop.loop import Loop, SharedWork, StepResult
from spectra_torch.loop.scorer import OptionalFigures
from spectra_torch.plan.format import Plan
from spectra_torch.runs.events import Event
from spectra_torch.runs.folder import PlanKeeper, new_run
from spectra_torch.runs.summary import Totals, stream_summary


class Replay:
    """A loop that has begun at `first_step`, on a fabric with the outages that the config injects."""

    def __init__(
        self,
        traces: StepSource,
        config: Config,
        optional: OptionalFigures,
        *,
        first_step: int = 0,
        deliver: Callable[[Plan], None] = lambda plan: None,
        shared: SharedWork | None = None,
    ) -> None:
        self._traces = traces
        self._config = config
        self.too_short = not traces.has_whole_step(first_step + config.planner.lead)
        self.loop = Loop(config, traces.headers, deliver, optional, too_short=self.too_short, shared=shared)
        self.opening_events = self.loop.begin(
            first_step, injected_outages(config.fabric, first_step), traces.off_fabric_s
        )

    def take(self, step: JobStep) -> StepResult:
        return self.loop.take(step, injected_outages(self._config.fabric, step.number + 1))

    def results(self) -> Iterator[StepResult]:
        """Of every step of the run."""
        return map(self.take, self._traces.steps())

    def events(self, on_step: Callable[[], None] = lambda: None, *, with_advice: bool = False) -> Iterator[Event]:
        """Of the whole run, as a live one would have them. Advice costs about one more step."""
        yield from self.opening_events
        telling = None
        for result in self.results():
            yield from result.notices
            yield result.figures
            if with_advice and self.loop.builder.left_the_ring:
                telling = more_telling(telling, result)
            on_step()
        yield from self.loop.finish()
        if telling:
            yield from compare_with_ring(self._config, self.loop.builder, telling)


def replay_to(
    traces: StepSource, config: Config, out: Path | None, json_output: BinaryIO | None, on_step: Callable[[], None]
) -> Totals:
    """Replays into a new run folder `out` and as JSON to `json_output`, where those are given."""
    outputs = [json_output] if json_output else []
    if out is None:
        return stream_summary(
            Replay(traces, config, OptionalFigures(order=True)).events(on_step, with_advice=True), outputs
        )
    with ExitStack() as stack:
        folder = stack.enter_context(new_run(out))
        folder.save_config(config)
        traces.copy_into(folder.path)
        outputs.append(stack.enter_context(folder.summary.open("wb")))
        keeper = PlanKeeper(folder, config.storage.max_plans_bytes)
        replay = Replay(traces, config, OptionalFigures(order=True), deliver=keeper.save)
        return stream_summary(replay.events(on_step, with_advice=True), outputs)
