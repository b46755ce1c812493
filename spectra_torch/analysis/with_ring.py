"""What NCCL_ALGO=Ring would save. A tree gives a rack up to four peers, and PAT more, where a ring gives it one."""

from spectra_torch.config.schema import Config
from spectra_torch.demand.builder import DemandBuilder
from spectra_torch.demand.rounds import in_order
from spectra_torch.loop.loop import StepResult
from spectra_torch.loop.timing import Bench, WithHindsight
from spectra_torch.loop.verdict import SAME_WITHIN
from spectra_torch.planner.rehearsal import Timelines
from spectra_torch.planner.schedules import RoundScheduler
from spectra_torch.runs.events import Warned
from spectra_torch.runs.summary import START_UP_STEPS
from spectra_torch.units import format_seconds


def more_telling(kept: StepResult | None, result: StepResult) -> StepResult:
    """The step to compare on: the heaviest whole one after start-up, and the later of two alike."""

    def worth(each: StepResult) -> tuple[bool, int, float]:
        return not each.step.partial, min(each.step.number, START_UP_STEPS), each.figures.bytes

    return result if kept is None or worth(result) >= worth(kept) else kept


def compare_with_ring(config: Config, builder: DemandBuilder, result: StepResult) -> list[Warned]:
    """Nothing, unless NCCL's own choice or its setting has taken another algorithm."""
    as_it_is_s, step = result.figures.in_order_s, result.step
    if not builder.left_the_ring or not as_it_is_s:
        return []
    scheduler = RoundScheduler(config.fabric, config.planner.method)
    bench = Bench(config, builder.placement.racks, scheduler, Timelines())
    ring_s = WithHindsight(bench).play(step, in_order(step, builder.with_ring())).time_s
    if abs(as_it_is_s - ring_s) <= SAME_WITHIN * as_it_is_s:
        effect = "make no difference"
    else:
        effect = f"{'save' if ring_s < as_it_is_s else 'cost'} {format_seconds(abs(as_it_is_s - ring_s))}"
    times = f"{format_seconds(ring_s)} in order, against {format_seconds(as_it_is_s)}"
    return [Warned("ring", f"NCCL_ALGO=Ring would {effect} in step {step.number} on this fabric: {times}")]
