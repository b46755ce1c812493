"""From a step's rounds, known or forecast, to its plan."""

from collections import Counter
from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spectra_torch.planning.drafts import Draft, Drafter, ScheduleFor
from spectra_torch.planning.forecast import Forecast, Start
from spectra_torch.planning.plan import Phase, Plan, format_for
from spectra_torch.planning.recent import Recent
from spectra_torch.planning.schedules import HedgedSchedules, Schedules
from spectra_torch.planning.standing import Circuits, fitted_circuits, worth_sharing
from spectra_torch.planning.timing import Held, Timer
from spectra_torch.scheduling.model import IDLE, Schedule, Slot
from spectra_torch.traffic.rounds import Rounds

# A blind slot lasts this many δ, so that its switch is dark for a tenth of the time, as is usual for a round-robin.
BLIND_SLOT_IN_DELAYS = 9
_SHORTEST_BLIND_SLOT_S = 1e-6  # for δ = 0
# A change between steps is weighed against its gain over this many. More would chase gains that drift away before
# they have paid; fewer would leave slow circuits up for good. A round figure.
_STEPS_TO_REPAY = 20
# Times this close are the same but for rounding.
_TIE = 1e-9


class Hindsight(NamedTuple):
    plan: Plan
    late_s: float  # what the change before the step costs

    @property
    def time_s(self) -> float:
        return self.plan.duration_s + self.late_s


def _least(drafts: Sequence[Draft], cost: Callable[[Draft], float]) -> Draft:
    """The first of those that cost least."""
    least = min(map(cost, drafts))
    return next(draft for draft in drafts if cost(draft) <= least * (1 + _TIE))


class Planner:
    """Plans one step after another, either ahead or with hindsight. It remembers the circuits that each leaves up."""

    def __init__(self, schedules: Schedules, racks: Sequence[str]) -> None:
        self._schedules = schedules
        self._fabric = schedules.fabric
        self._racks = tuple(racks)
        self._hedged = HedgedSchedules(schedules)
        self._circuits: Recent[Circuits] = Recent()
        self._held: Held = (None,) * self._fabric.switches
        self._working = list(range(self._fabric.switches))

    def avoid(self, failed: Container[int]) -> None:
        """Later plans leave these switches empty."""
        self._working = [switch for switch in range(self._fabric.switches) if switch not in failed]
        self._held = tuple(None if switch in failed else held for switch, held in enumerate(self._held))

    def for_forecast(self, step: int, based_on_step: int, forecast: Forecast) -> Plan:
        def cost(draft: Draft) -> float:
            return draft.duration_s + draft.late_again_s + (draft.late_s - draft.late_again_s) / _STEPS_TO_REPAY

        self._hedged.next_step()
        drafts = self._drafts(forecast, lambda start, expected: self._hedged.of(start, expected, len(self._working)))
        best = _least(drafts, cost)
        self._held = best.held_after
        return self._plan(step, based_on_step, best.phases, forecast)

    def with_hindsight(self, step: int, rounds: Rounds, step_s: float | None) -> Hindsight:
        """A step pays for the change before it if it needs one after the last step, or after itself."""

        def late_s(draft: Draft) -> float:
            return max(draft.late_s, draft.late_again_s)

        known = Forecast.exactly(rounds, step_s)
        drafts = self._drafts(known, lambda _, expected: self._schedules.afresh(expected.demand, len(self._working)))
        best = _least(drafts, lambda draft: draft.duration_s + late_s(draft))
        # Hindsight is not stuck with circuits that were only not worth changing for a single step.
        self._held = _least([best, *drafts], lambda draft: draft.duration_s + draft.late_again_s).held_after
        return Hindsight(self._plan(step, step, best.phases, known), late_s(best))

    def blind(self, step: int, starts: Sequence[Start] = (None,)) -> Plan:
        """One turn of every cyclic shift, for each of `starts`."""
        n, switches, delay_s = len(self._racks), len(self._working), self._fabric.reconfiguration_delay_s
        duration_s = max(BLIND_SLOT_IN_DELAYS * delay_s, _SHORTEST_BLIND_SLOT_S)
        slots = [Slot(duration_s, tuple(np.roll(range(n), -shift).tolist())) for shift in range(1, n)]
        turn = Schedule(tuple(tuple(slots[switch::switches]) for switch in range(switches)), delay_s)
        timer = Timer(self._working)
        phases: list[Phase] = []
        for start in starts:
            timed, self._held = timer.place(turn, self._held, early=not phases)
            phases.append(Phase(timed, start))
        return self._plan(step, None, phases, None)

    def _drafts(self, forecast: Forecast, schedule_for: ScheduleFor) -> list[Draft]:
        if not forecast.rounds:
            return [Draft((Phase(((),) * self._fabric.switches),), 0.0, self._held, 0.0, 0.0)]
        self._circuits.next_step()
        standing = self._standing(forecast)
        return Drafter(forecast, self._held, self._working, standing, self._schedules, schedule_for).drafts()

    def _standing(self, forecast: Forecast) -> list[Circuits]:
        """The circuits that rounds might share, with those that are up now first."""
        if len(forecast.rounds) == 1 or self._schedules.method == "round-robin":
            return []
        switches = len(self._working)
        found = []
        for counts in worth_sharing([expected.demand for expected in forecast.rounds], switches):
            found.append(self._circuits.get((switches, *counts.items()), partial(fitted_circuits, counts, switches)))
        if not found:
            return []
        nothing = (None,) * len(self._racks)
        held = (self._held[switch] or nothing for switch in self._working)
        up_now = tuple(tuple(IDLE if output is None else output for output in each) for each in held)
        return list(dict.fromkeys([up_now, *found]))

    def _plan(self, step: int, based_on_step: int | None, phases: Sequence[Phase], forecast: Forecast | None) -> Plan:
        bound_s = None
        if forecast:
            counts = Counter(expected.demand for expected in forecast.rounds)
            switches = len(self._working)
            bound_s = sum((count * self._schedules.bound_s(demand, switches) for demand, count in counts.items()), 0.0)
        return Plan(
            format=format_for(phases),
            step=step,
            based_on_step=based_on_step,
            racks=self._racks,
            port_bandwidth_bps=self._fabric.port_bandwidth_bps,
            reconfiguration_delay_s=self._fabric.reconfiguration_delay_s,
            method=self._schedules.method if forecast else "round-robin",
            lower_bound_s=bound_s,
            phases=tuple(phases),
        )
