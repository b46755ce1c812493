"""From demand in bytes, known or forecast, to plans."""

from collections.abc import Container, Sequence

import numpy as np
from msgspec.structs import replace

from spectra_torch.config.schema import Config
from spectra_torch.planning import hedge
from spectra_torch.planning.forecast import Forecast
from spectra_torch.planning.phases import PhaseDemand
from spectra_torch.planning.plan import PLAN_FORMAT, Permutation, Phase, Plan
from spectra_torch.planning.timing import held_after, to_phase
from spectra_torch.scheduling.api import lower_bound, schedule
from spectra_torch.scheduling.model import Floats, Schedule, Slot
from spectra_torch.traffic.records import Collective

_SHORTEST_BLIND_SLOT_S = 1e-6


class Planner:
    """It remembers the circuits that its last plan left up, and its last schedule for each phase.

    Where `borrows_from` has just scheduled the same demand, that schedule is used.
    """

    def __init__(self, config: Config, racks: Sequence[str], borrows_from: "Planner | None" = None) -> None:
        self._lender = borrows_from or self
        self._fabric, self._method, self._racks = config.fabric, config.planner.method, tuple(racks)
        self._delay = self._fabric.reconfiguration_delay_s
        self._held: list[Permutation | None] = [None] * self._fabric.switches
        self._working = list(range(self._fabric.switches))
        self._last: dict[Collective | None, tuple[Floats, Schedule]] = {}

    def avoid(self, failed: Container[int]) -> None:
        """Later plans leave these switches empty."""
        working = [switch for switch in range(self._fabric.switches) if switch not in failed]
        if working != self._working:
            self._held = [held if switch in working else None for switch, held in enumerate(self._held)]
            self._working, self._last = working, {}

    def for_forecast(self, step: int, based_on_step: int, forecasts: Sequence[Forecast]) -> Plan:
        schedules = {forecast.starts_with: self._hedged(forecast) for forecast in forecasts}
        plan = self._plan(step, based_on_step, schedules, self._method)
        return replace(plan, lower_bound_s=self.bound_s([forecast.bytes for forecast in forecasts]))

    def for_demand(self, step: int, phases: Sequence[PhaseDemand]) -> Plan:
        schedules = {p.starts_with: self._schedule(p.starts_with, self._seconds(p.bytes), warm=False) for p in phases}
        plan = self._plan(step, step, schedules, self._method)
        return replace(plan, lower_bound_s=self.bound_s([phase.bytes for phase in phases]))

    def blind(self, step: int, starts: Sequence[Collective | None] = (None,)) -> Plan:
        """One turn of every cyclic shift, dark for a tenth of the time."""
        n, switches = len(self._racks), len(self._working)
        duration = max(9 * self._delay, _SHORTEST_BLIND_SLOT_S)
        slots = [Slot(duration, tuple(np.roll(range(n), -shift).tolist())) for shift in range(1, n)]
        turn = Schedule(tuple(tuple(slots[switch::switches]) for switch in range(switches)), self._delay)
        return self._plan(step, None, dict.fromkeys(starts, turn), "round-robin")

    def bound_s(self, demands: Sequence[Floats]) -> float:
        """At best, a phase's first circuits are up before it begins."""
        bounds = (lower_bound(self._seconds(demand), len(self._working), self._delay) for demand in demands)
        return sum(max(bound - self._delay, 0.0) for bound in bounds)

    def _seconds(self, demand: Floats) -> Floats:
        return demand * 8 / self._fabric.port_bandwidth_bps

    def _hedged(self, forecast: Forecast) -> Schedule:
        expected, errors = self._seconds(forecast.bytes), self._seconds(forecast.errors)
        if not errors.any() or self._method == "round-robin":
            return self._schedule(forecast.starts_with, expected, warm=True)
        spread = hedge.deviation(expected, errors)
        padded = hedge.with_headroom(expected, errors, spread, len(self._working), self._delay)
        return hedge.use_idle_capacity(self._schedule(forecast.starts_with, padded, warm=True), expected, spread)

    def _schedule(self, key: Collective | None, demand: Floats, *, warm: bool) -> Schedule:
        for known in (self._last.get(key), self._lender._last.get(key)):
            if known and np.array_equal(demand, known[0]):
                return known[1]
        start = self._last[key][1] if warm and self._method == "auto" and key in self._last else None
        made = schedule(demand, len(self._working), self._delay, self._method, start=start)
        self._last[key] = demand, made
        return made

    def _plan(
        self, step: int, based_on_step: int | None, schedules: dict[Collective | None, Schedule], method: str
    ) -> Plan:
        self._last = {key: last for key, last in self._last.items() if key in schedules}
        phases: list[Phase] = []
        for starts_with, made in schedules.items():
            phase = to_phase(made, self._held, self._working, early=not phases)
            self._held = held_after(phase, self._held)
            phases.append(replace(phase, starts_with=starts_with))
        return Plan(
            format=PLAN_FORMAT,
            step=step,
            based_on_step=based_on_step,
            racks=self._racks,
            port_bandwidth_bps=self._fabric.port_bandwidth_bps,
            reconfiguration_delay_s=self._delay,
            method=method,
            phases=tuple(phases),
        )
