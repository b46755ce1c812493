"""One step's time in order, with hindsight, against δ and for several numbers of switches."""

from collections.abc import Callable, Sequence
from typing import Any

from spectra_torch.config.schema import Config
from spectra_torch.loop.loop import StepResult
from spectra_torch.planning.planner import Planner
from spectra_torch.planning.recent import Recent
from spectra_torch.planning.schedules import Schedules

DELAYS_S = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # from PLZT to well past MEMS
SWITCH_COUNTS = (2, 4, 8)
MOST_POINTS = (len(DELAYS_S) + 1) * (len(SWITCH_COUNTS) + 1)


def against_delay(
    config: Config, racks: Sequence[str], result: StepResult, on_point: Callable[[], None]
) -> dict[str, Any]:
    assert result.ordered
    fabric, step = config.fabric, result.step
    delays = sorted({*DELAYS_S, fabric.reconfiguration_delay_s})
    lines = []
    for switches in sorted({*SWITCH_COUNTS, fabric.switches}):
        times = []
        searches: Recent[Any] = Recent()  # held circuits do not depend on δ
        for delay_s in delays:
            other = config.with_fabric(switches=switches, reconfiguration_delay_s=delay_s).fabric
            planner = Planner(Schedules(other, config.planner.method, searches), racks)
            times.append(planner.with_hindsight(step.number, result.ordered, step.duration_s).time_s)
            on_point()
        lines.append({"switches": switches, "times": times})
    return {
        "step": step.number,
        "delays": delays,
        "lines": lines,
        "delay": fabric.reconfiguration_delay_s,
        "switches": fabric.switches,
    }
