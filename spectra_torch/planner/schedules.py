"""The schedule and the bound of each distinct round, in seconds, worked out once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.config.schema import Fabric
from spectra_torch.demand.matrix import Demand
from spectra_torch.planner.ahead import hedge
from spectra_torch.planner.ahead.forecast import Expectation, Start
from spectra_torch.planner.recent import Recent
from spectra_torch.scheduling.api import lower_bound, schedule
from spectra_torch.scheduling.hybrid import circuit_part
from spectra_torch.scheduling.methods import is_users, load_scheduler
from spectra_torch.scheduling.slots import Schedule


class Scheduled(NamedTuple):
    """One round."""

    schedule: Schedule  # of what circuits carry
    packets_s: float = 0.0  # how long the packet network needs for the rest


class Schedules:
    """What is made afresh depends only on its demand, so the planners of a loop share it."""

    def __init__(self, fabric: Fabric, method: str, searches: Recent[Any] | None = None) -> None:
        if is_users(method):
            load_scheduler(method)  # a wrong name is refused before any plan bears it
        self.fabric = fabric
        self.method = method
        self.searches = searches or Recent()  # for held circuits and their routes
        self._schedules: Recent[Schedule] = Recent()
        self._bounds_s: Recent[float] = Recent()

    def seconds(self, demand: Demand) -> Floats:
        """[n, n]: how long each pair needs one circuit."""
        return demand.dense() * 8 / self.fabric.port_bandwidth_bps

    def afresh(self, demand: Demand, switches: int) -> Schedule:
        def make() -> Schedule:
            return schedule(self.seconds(demand), switches, self.fabric.reconfiguration_delay_s, self.method)

        return self._schedules.get((demand, switches), make)

    def with_hindsight(self, demand: Demand, switches: int) -> Scheduled:
        return self.beside_packets(demand, switches, lambda part: self.afresh(part, switches))

    def beside_packets(self, demand: Demand, switches: int, schedule_for: Callable[[Demand], Schedule]) -> Scheduled:
        """Divides the round between circuits and the packet network, if there is one."""
        fabric = self.fabric
        if not fabric.fallback_bandwidth_bps:
            return Scheduled(schedule_for(demand))
        delay_s = fabric.reconfiguration_delay_s
        alone_s = demand.heaviest_line * 8 / fabric.fallback_bandwidth_bps
        seconds = self.seconds(demand)
        part_s = circuit_part(seconds, switches, delay_s, fabric.packet_rate)
        if part_s.any():
            made = schedule_for(Demand.of(part_s * fabric.port_bandwidth_bps / 8))
            if made.makespan < alone_s:
                return Scheduled(made, Demand.of(seconds - part_s).heaviest_line / fabric.packet_rate)
        return Scheduled(Schedule(((),) * switches, delay_s), alone_s)

    def bound_s(self, demand: Demand, switches: int) -> float:
        """No plan on this fabric is sooner. Relays and packets need no δ, so only the ports count."""
        if self.fabric.is_direct:
            return self.scheduled_floor_s(demand, switches)
        return demand.heaviest_line * 8 / self.fabric.capacity_bps(switches)

    def scheduled_floor_s(self, demand: Demand, switches: int) -> float:
        """The same for a round with a schedule of its own. At best, its first circuits are up before it begins."""
        if is_users(self.method):
            # A floor can rule a round's schedule out unseen. A user's function is still run, so that no fault hides.
            self.with_hindsight(demand, switches)
        if self.fabric.fallback_bandwidth_bps:
            return self.bound_s(demand, switches)
        delay_s = self.fabric.reconfiguration_delay_s

        def make() -> float:
            return max(lower_bound(self.seconds(demand), switches, delay_s) - delay_s, 0.0)

        return self._bounds_s.get((demand, switches), make)

    def entry_floor_s(self, demand: Demand, switches: int) -> float:
        """The least that changing all circuits first adds to that. A packet network goes on working in the dark."""
        fabric = self.fabric
        if not fabric.fallback_bandwidth_bps:
            return fabric.reconfiguration_delay_s
        circuits_share = switches * fabric.port_bandwidth_bps / fabric.capacity_bps(switches)
        alone_s = demand.heaviest_line * 8 / fabric.fallback_bandwidth_bps
        return min(circuits_share * fabric.reconfiguration_delay_s, alone_s - self.bound_s(demand, switches))

    def next_step(self) -> None:
        self.searches.next_step()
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

    def of(self, start: Start, expectation: Expectation, switches: int) -> Scheduled:
        def for_circuits(part: Demand) -> Schedule:
            return self._hedged(start, Expectation(part, expectation.errors), switches)

        return self._schedules.beside_packets(expectation.demand, switches, for_circuits)

    def _hedged(self, start: Start, expectation: Expectation, switches: int) -> Schedule:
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
