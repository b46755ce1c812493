"""From demand in bytes to plans."""

from collections.abc import Sequence

import numpy as np

from spectra_torch.config import Config
from spectra_torch.planning.plan import PLAN_FORMAT, Phase, Plan
from spectra_torch.planning.timing import to_phase
from spectra_torch.scheduling.api import lower_bound, schedule
from spectra_torch.scheduling.model import Floats, Schedule, Slot


class Planner:
    def __init__(self, config: Config, racks: Sequence[str]) -> None:
        self._fabric, self._method, self._racks = config.fabric, config.planner.method, tuple(racks)

    def _plan(self, step: int, based_on_step: int | None, phase: Phase, method: str, bound: float | None) -> Plan:
        return Plan(
            format=PLAN_FORMAT,
            step=step,
            based_on_step=based_on_step,
            racks=self._racks,
            port_bandwidth_bps=self._fabric.port_bandwidth_bps,
            reconfiguration_delay_s=self._fabric.reconfiguration_delay_s,
            method=method,
            lower_bound_s=bound,
            phases=(phase,),
        )

    def for_demand(self, step: int, based_on_step: int | None, demand: Floats) -> Plan:
        switches, delay = self._fabric.switches, self._fabric.reconfiguration_delay_s
        seconds = demand * 8 / self._fabric.port_bandwidth_bps
        phase = to_phase(schedule(seconds, switches, delay, self._method), [None] * switches, early=True)
        bound = max(lower_bound(seconds, switches, delay) - delay, 0.0)
        return self._plan(step, based_on_step, phase, self._method, bound)

    def blind(self, step: int) -> Plan:
        n, switches, delay = len(self._racks), self._fabric.switches, self._fabric.reconfiguration_delay_s
        slots = [Slot(max(9 * delay, 1e-6), tuple(np.roll(range(n), -shift).tolist())) for shift in range(1, n)]
        turns = Schedule(tuple(tuple(slots[switch::switches]) for switch in range(switches)), delay)
        return self._plan(step, None, to_phase(turns, [None] * switches, early=True), "round-robin", None)
