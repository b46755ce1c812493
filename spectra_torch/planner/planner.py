"""From a step's rounds, known or forecast, to its plan."""

from collections import Counter
from collections.abc import Container, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from spectra_torch.demand.rounds import Rounds
from spectra_torch.plan.format import Phase, Plan, format_for
from spectra_torch.plan.timing import Held, Timer, Wanted
from spectra_torch.planner.ahead.forecast import Forecast, Start
from spectra_torch.planner.drafts import Draft, Drafter, ScheduleFor
from spectra_torch.planner.schedules import HedgedSchedules, Schedules
from spectra_torch.planner.sharing.options import Sharing
from spectra_torch.planner.staying import StayingPut, least
from spectra_torch.scheduling.relaying.topology import kautz
from spectra_torch.scheduling.slots import Schedule, Slot
from spectra_torch.simulator.round_robin import BLIND_SLOT_IN_DELAYS

_SHORTEST_BLIND_SLOT_S = 1e-6  # for δ = 0


class Hindsight(NamedTuple):
    plan: Plan
    late_s: float  # what the change before the step costs

    @property
    def time_s(self) -> float:
        return self.plan.duration_s + self.late_s


class Planner:
    """Plans one step after another, either ahead or with hindsight. It remembers the circuits that each leaves up.

    With `unsignalled`, nothing tells the fabric when a round starts. A plan is then one held phase if relays allow it:
    a schedule for the step's sum can look faster, but only a held phase suits bytes that come at any time.
    """

    def __init__(self, schedules: Schedules, racks: Sequence[str], *, unsignalled: bool = False) -> None:
        self._schedules = schedules
        self._fabric = schedules.fabric
        self._racks = tuple(racks)
        self._hedged = HedgedSchedules(schedules)
        always_holds = unsignalled and self._fabric.max_hops > 1
        self._sharing = None if schedules.method == "round-robin" else Sharing(schedules, always_holds)
        self._staying_put = StayingPut(self._fabric.reconfiguration_delay_s)
        self._held: Held = (None,) * self._fabric.switches
        self._working = list(range(self._fabric.switches))
        # The last answer with hindsight, if it left up the circuits that it found. A described job's steps repeat it.
        self._settled: tuple[object, Hindsight] | None = None

    def avoid(self, failed: Container[int]) -> None:
        """Later plans leave these switches empty."""
        self._working = [switch for switch in range(self._fabric.switches) if switch not in failed]
        self._held = tuple(None if switch in failed else held for switch, held in enumerate(self._held))

    def for_forecast(self, step: int, based_on_step: int, forecast: Forecast) -> Plan:
        self._hedged.next_step()
        drafts = self._drafts(forecast, lambda start, expected: self._hedged.of(start, expected, len(self._working)))
        best = self._staying_put.choose(drafts, forecast)
        self._held = best.held_after
        return self._plan(step, based_on_step, best.phases, forecast)

    def with_hindsight(self, step: int, rounds: Rounds, step_s: float | None) -> Hindsight:
        """A step pays for the change before it if it needs one after the last step, or after itself."""

        def late_s(draft: Draft) -> float:
            return draft.change_s if draft.changes_now or draft.changes_again else 0.0

        question = rounds, step_s, self._held, self._working
        if self._settled and self._settled[0] == question:
            plan, same_late_s = self._settled[1]
            return Hindsight(replace(plan, step=step, based_on_step=step), same_late_s)
        known = Forecast.exactly(rounds, step_s)
        drafts = self._drafts(
            known, lambda _, expected: self._schedules.with_hindsight(expected.demand, len(self._working))
        )
        best = least(drafts, lambda draft: draft.duration_s + late_s(draft))
        # Hindsight is not stuck with circuits that were only not worth changing for a single step.
        self._held = least([best, *drafts], lambda draft: draft.steady_s).held_after
        hindsight = Hindsight(self._plan(step, step, best.phases, known), late_s(best))
        self._settled = (question, hindsight) if self._held == question[2] else None
        return hindsight

    @property
    def holds_when_blind(self) -> bool:
        return not self._fabric.is_direct and self._sharing is not None

    def blind(self, step: int, starts: Sequence[Start] = (None,)) -> Plan:
        """With relays or packets, a Kautz graph. Otherwise one turn of every cyclic shift, for each of `starts`."""
        n, switches, delay_s = len(self._racks), len(self._working), self._fabric.reconfiguration_delay_s
        duration_s = max(BLIND_SLOT_IN_DELAYS * delay_s, _SHORTEST_BLIND_SLOT_S)
        if self.holds_when_blind:
            lists = [(Slot(duration_s, tuple(each)),) for each in kautz(n, switches).tolist()]
            wanted, starts = Wanted(Schedule(tuple(lists), delay_s), exactly=True), [None]
        else:
            racks = tuple(range(n))  # its slices share its integers, which at 4,096 racks saves a gigabyte
            shifts = [Slot(duration_s, racks[shift:] + racks[:shift]) for shift in range(1, n)]
            wanted = Wanted(Schedule(tuple(tuple(shifts[switch::switches]) for switch in range(switches)), delay_s))
        is_routed = self.holds_when_blind and not self._fabric.fallback_bandwidth_bps
        timer = Timer(self._working)
        phases: list[Phase] = []
        for start in starts:
            timed, self._held = timer.place(wanted, self._held, n, early=not phases)
            phases.append(Phase(timed, start, () if is_routed else None))
        return self._plan(step, None, phases, None)

    def _drafts(self, forecast: Forecast, schedule_for: ScheduleFor) -> list[Draft]:
        if not forecast.rounds:
            return [Draft((Phase(((),) * self._fabric.switches),), 0.0, self._held, False, False, 0.0)]
        return Drafter(forecast, self._held, self._working, self._sharing, self._schedules, schedule_for).drafts()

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
            fallback_bandwidth_bps=self._fabric.fallback_bandwidth_bps,
            max_hops=self._fabric.max_hops,
            method=self._schedules.method if forecast else "kautz" if self.holds_when_blind else "round-robin",
            lower_bound_s=bound_s,
            phases=tuple(phases),
        )
