"""One step's time in order, with hindsight, against δ and for several numbers of switches."""

from collections.abc import Callable, Sequence
from typing import Any

from spectra_torch.config.schema import Config
from spectra_torch.loop.loop import StepResult
from spectra_torch.loop.timing import Bench, WithHindsight
from spectra_torch.planner.rehearsal import Timelines
from spectra_torch.planner.schedules import RoundScheduler, StepCache
from spectra_torch.scheduling.methods import MAX_SWITCHES

DELAYS_S = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # from PLZT to well past MEMS
SWITCH_COUNTS = (2, 4, 8)
# Past this many racks each point takes a second, and each new number of switches ten. The chart then has fewer delays,
# and only the numbers of switches whose circuits the report has searched for anyway.
_MOST_RACKS_FOR_ALL_POINTS = 128
_FEWER_DELAYS_S = (1e-5, 1e-3, 1e-1)
MOST_POINTS = (len(DELAYS_S) + 1) * (len(SWITCH_COUNTS) + 1)


def against_delay(
    config: Config, racks: Sequence[str], result: StepResult, searches: StepCache[Any], on_point: Callable[[], None]
) -> dict[str, Any]:
    """`searches` are for held circuits, which do not depend on δ."""
    assert result.ordered
    fabric, step = config.fabric, result.step
    is_large = len(racks) > _MOST_RACKS_FOR_ALL_POINTS
    counts = [min(2 * fabric.switches, MAX_SWITCHES)] if is_large else SWITCH_COUNTS
    delays = sorted({*(_FEWER_DELAYS_S if is_large else DELAYS_S), fabric.reconfiguration_delay_s})
    lines = []
    for switches in sorted({*counts, fabric.switches}):
        times = []
        for delay_s in delays:
            other = config.with_fabric(switches=switches, reconfiguration_delay_s=delay_s).fabric
            scheduler = RoundScheduler(other, config.planner.method, searches)
            bench = Bench(config.model_copy(update={"fabric": other}), racks, scheduler, Timelines())
            times.append(WithHindsight(bench).play(step, result.ordered).time_s)
            on_point()
        lines.append({"switches": switches, "times": times})
    return {
        "step": step.number,
        "delays": delays,
        "lines": lines,
        "delay": fabric.reconfiguration_delay_s,
        "switches": fabric.switches,
    }
