"""Achieved time against δ for several switch counts, on a few steps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config
from spectra_torch.loop.scorer import mock_of
from spectra_torch.planning.forecast import Forecaster
from spectra_torch.planning.phases import PhaseDemand, lined_up, merge_small
from spectra_torch.planning.planner import Planner
from spectra_torch.planning.predict import load_predictor

DELAYS_S = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
SWITCH_COUNTS = (2, 4, 8)
MOST_POINTS = (len(DELAYS_S) + 1) * (len(SWITCH_COUNTS) + 1)


def _achieved_s(config: Config, racks: Sequence[str], steps: Sequence[list[PhaseDemand]], scored: int) -> float:
    """The mean over the last `scored` steps; the earlier ones only inform the forecast. With none, in hindsight."""
    lead, planner, mock = config.planner.lead, Planner(config, racks), mock_of(config.fabric)
    if not scored:
        phases = merge_small(steps[-1], config.fabric)
        return planner.for_demand(0, phases).duration_s
    forecaster, times = Forecaster(load_predictor(config.planner.predictor, lead), config.fabric, lead), []
    for index, phases in enumerate(steps[:-lead]):
        forecaster.observe(phases)
        if index + lead >= len(steps) - scored:
            plan = planner.for_forecast(index + lead, index, forecaster.forecast())
            came = lined_up(steps[index + lead], [phase.starts_with for phase in plan.phases])
            times.append(mock.play(plan, [phase.bytes for phase in came]).completion_s)
    return float(np.mean(times))


def against_delay(
    config: Config, racks: Sequence[str], steps: Sequence[list[PhaseDemand]], on_point: Callable[[], None]
) -> dict[str, Any]:
    fabric, cells = config.fabric, len(steps[-1]) * max(len(racks), 32) ** 2
    scored = max(min(len(steps) - config.planner.lead, max(4096 // cells, 1)), 0)
    delays, lines = sorted({*DELAYS_S, fabric.reconfiguration_delay_s}), []
    for switches in sorted({*SWITCH_COUNTS, fabric.switches}):
        times = []
        for delay in delays:
            times.append(
                _achieved_s(
                    load_config(None, {"switches": switches, "delay": f"{delay!r}s"}, config), racks, steps, scored
                )
            )
            on_point()
        lines.append({"switches": switches, "times": times})
    return {
        "delays": delays,
        "lines": lines,
        "scored": scored,
        "delay": fabric.reconfiguration_delay_s,
        "switches": fabric.switches,
    }
