"""What `spectra replay` gives: a run's summary with advice on NCCL's ring, and perhaps a new run with its plans."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from spectra_torch.analysis.compare import Variant
from spectra_torch.analysis.remedies import ring_advice
from spectra_torch.analysis.replay import Replay
from spectra_torch.config.schema import Config
from spectra_torch.demand.steps import StepSource
from spectra_torch.loop.loop import SharedWork, StepResult, builder_for
from spectra_torch.loop.scorer import OptionalFigures
from spectra_torch.plan.format import Plan
from spectra_torch.planner.schedules import StepCache
from spectra_torch.runs.events import Event
from spectra_torch.runs.folder import PlanKeeper, new_run
from spectra_torch.runs.summary import START_UP_STEPS, Totals, stream_summary


def _worth(result: StepResult) -> tuple[bool, int, float]:
    """Returns a key that is highest for the step to give advice on: the heaviest whole one after start-up."""
    return not result.step.partial, min(result.step.number, START_UP_STEPS), result.figures.bytes


def _events(
    source: StepSource, config: Config, deliver: Callable[[Plan], None], on_step: Callable[[], None]
) -> Iterator[Event]:
    shared = SharedWork(builder_for(config, source.headers), StepCache())
    telling: StepResult | None = None

    def keep_the_most_telling(result: StepResult) -> None:
        nonlocal telling
        if shared.builder.left_the_ring and (telling is None or _worth(result) >= _worth(telling)):
            telling = result
        on_step()

    replay = Replay(source, config, OptionalFigures(order=True), deliver=deliver, shared=shared)
    yield from replay.events(keep_the_most_telling)
    if telling and telling.figures.bytes:
        yield from ring_advice(source, Variant(config, shared), telling.step)


def replay_to(
    source: StepSource, config: Config, out: Path | None, json_output: BinaryIO | None, on_step: Callable[[], None]
) -> Totals:
    """Replays into a new run folder `out` and as JSON to `json_output`, where those are given."""
    outputs = [json_output] if json_output else []
    if out is None:
        return stream_summary(_events(source, config, lambda plan: None, on_step), outputs)
    with ExitStack() as stack:
        folder = stack.enter_context(new_run(out))
        folder.save_config(config)
        source.copy_into(folder.path)
        outputs.append(stack.enter_context(folder.summary.open("wb")))
        keeper = PlanKeeper(folder, config.storage.max_plans_bytes)
        return stream_summary(_events(source, config, keeper.save, on_step), outputs)
