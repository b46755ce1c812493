"""The schedule and the bound of each distinct round, in seconds, worked out once."""

from typing import NamedTuple

import numpy as np

from spectra_torch.config.schema import Fabric
from spectra_torch.planning import hedge
from spectra_torch.planning.forecast import Expectation, Start
from spectra_torch.planning.recent import Recent
from spectra_torch.scheduling.api import lower_bound, schedule
from spectra_torch.scheduling.methods import Method
from spectra_torch.scheduling.model import Floats, Schedule
from spectra_torch.traffic.sparse import Demand


class Schedules:
    """Schedules made afresh depend only on their demand, so the planners of a loop share them."""

    def __init__(self, fabric: Fabric, method: Method) -> None:
        self.fabric = fabric
        self.method = method
        self._schedules: Recent[Schedule] = Recent()
        self._bounds_s: Recent[float] = Recent()

    def seconds(self, demand: Demand) -> Floats:
        """[n, n]: how long each pair needs one circuit."""
        return demand.dense() * 8 / self.fabric.port_bandwidth_bps

    def afresh(self, demand: Demand, switches: int) -> Schedule:
        def make() -> Schedule:
            return schedule(self.seconds(demand), switches, self.fabric.reconfiguration_delay_s, self.method)

        return self._schedules.get((demand, switches), make)

    def bound_s(self, demand: Demand, switches: int) -> float:
        """On direct circuits alone. At best, a round's first circuits are up before it begins."""
        delay_s = self.fabric.reconfiguration_delay_s

        def make() -> float:
            return max(lower_bound(self.seconds(demand), switches, delay_s) - delay_s, 0.0)

        return self._bounds_s.get((demand, switches), make)

    def next_step(self) -> None:
        self._schedules.next_step()
        self._bounds_s.next_step()


class _Made(NamedTuple):
    demand: Demand  # with its headroom
    schedule: Schedule


class HedgedSchedules:
    """Schedules for forecasts, with headroom. Each starts from the one that its round had in the step before."""

    def __init__(self, schedules: Schedules) -> None:
        self._schedules = schedules
        self._last_step: dict[Start, _Made] = {}
        self._this_step: dict[Start, _Made] = {}

    def next_step(self) -> None:
        self._last_step = self._this_step
        self._this_step = {}

    def of(self, start: Start, expectation: Expectation, switches: int) -> Schedule:
        schedules = self._schedules
        if not expectation.errors or schedules.method == "round-robin":
            return self._from_last(start, expectation.demand, switches)
        expected = schedules.seconds(expectation.demand)
        errors = np.array([schedules.seconds(error) for error in expectation.errors])
        spread = hedge.deviation(expected, errors)
        padded_s = hedge.with_headroom(expected, errors, spread, switches, schedules.fabric.reconfiguration_delay_s)
        padded = Demand.of(padded_s * schedules.fabric.port_bandwidth_bps / 8)
        return hedge.use_idle_capacity(self._from_last(start, padded, switches), expected, spread)

    def _from_last(self, start: Start, demand: Demand, switches: int) -> Schedule:
        last = self._last_step.get(start)
        if last is None or len(last.schedule.switches) != switches or self._schedules.method != "auto":
            made = self._schedules.afresh(demand, switches)
        elif last.demand == demand:
            made = last.schedule
        else:
            delay_s = self._schedules.fabric.reconfiguration_delay_s
            made = schedule(self._schedules.seconds(demand), switches, delay_s, start=last.schedule)
        self._this_step[start] = _Made(demand, made)
        return made
