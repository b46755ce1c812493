"""Achieved time against δ for several switch counts, on a few steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from spectra_torch.config.schema import Config
from spectra_torch.loop.loop import Loop
from spectra_torch.loop.scorer import Extras
from spectra_torch.planning.phases import PhaseDemand
from spectra_torch.traffic.records import RankHeader

DELAYS_S = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
SWITCH_COUNTS = (2, 4, 8)
MOST_POINTS = (len(DELAYS_S) + 1) * (len(SWITCH_COUNTS) + 1)
# More steps make smoother lines and a slower report. This is four steps of one small phase, and one of any other.
_CELLS_PER_POINT = 4096
_SMALL_SIDE = 32


def against_delay(
    config: Config,
    headers: Mapping[int, RankHeader],
    steps: Sequence[list[PhaseDemand]],
    on_point: Callable[[], None],
) -> dict[str, Any]:
    fabric, last = config.fabric, steps[-1]
    cells = len(last) * max(len(last[0].bytes), _SMALL_SIDE) ** 2
    scored = max(min(len(steps) - config.planner.lead, max(_CELLS_PER_POINT // cells, 1)), 0)
    delays = sorted({*DELAYS_S, fabric.reconfiguration_delay_s})
    lines = []
    for switches in sorted({*SWITCH_COUNTS, fabric.switches}):
        times = []
        for delay_s in delays:
            other = config.with_fabric(switches=switches, reconfiguration_delay_s=delay_s)
            loop = Loop(other, headers, lambda plan: None, Extras())
            times.append(float(np.mean(loop.rehearse(steps, scored))))
            on_point()
        lines.append({"switches": switches, "times": times})
    return {
        "delays": delays,
        "lines": lines,
        "scored": scored,
        "delay": fabric.reconfiguration_delay_s,
        "switches": fabric.switches,
    }
