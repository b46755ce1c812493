"""How a step's plan did against its real traffic, beside what was possible."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from spectra_torch.config.schema import Config
from spectra_torch.fabric.model import FabricModel, Outcome
from spectra_torch.loop.round_robin import RoundRobin
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Hindsight, Planner
from spectra_torch.planning.schedules import Schedules
from spectra_torch.planning.timing import late_by_s, needs_change
from spectra_torch.runs.events import StepScored
from spectra_torch.traffic.rounds import Rounds
from spectra_torch.traffic.steps import JobStep


@dataclass(frozen=True, kw_only=True)
class Extras:
    """What costs time, and not every caller needs."""

    order: bool = False  # the times in order, whatever the window; the steps must come with their calls in order
    paper: bool = False  # the paper's algorithm with hindsight
    timeline: bool = False  # what each switch did


@dataclass(frozen=True)
class Yardsticks:
    """What a step's rounds would take without a forecast's errors, and on other networks."""

    hindsight: Hindsight
    round_robin_s: float
    packet_s: float


class _Measurer:
    """Yardsticks under one accounting, for one step after another."""

    def __init__(self, config: Config, racks: Sequence[str], schedules: Schedules) -> None:
        self._fabric = config.fabric
        self.planner = Planner(schedules, racks)
        self._round_robin = RoundRobin(config.fabric, config.planner.lead)

    def measure(self, step: JobStep, rounds: Rounds) -> Yardsticks:
        hindsight = self.planner.with_hindsight(step.number, rounds, step.duration_s)
        capacity_bps = self._fabric.switches * self._fabric.port_bandwidth_bps
        return Yardsticks(hindsight, self._round_robin.time_s(rounds), rounds.heaviest_lines * 8 / capacity_bps)


class Scorer:
    """Call `measure`, `play` and `figures` for each step, in order, since circuits stay up from one to the next.

    `rounds` is always the step as its plan takes it: in order, or as one sum.
    """

    def __init__(self, config: Config, racks: Sequence[str], schedules: Schedules, extras: Extras) -> None:
        fabric = self._fabric = config.fabric
        self._in_order = config.planner.window == "collective"
        self._extras = extras
        self._model = FabricModel(
            fabric.switches, fabric.port_bandwidth_bps, fabric.reconfiguration_delay_s, fabric.fallback_bandwidth_bps
        )
        self._own_window = _Measurer(config, racks, schedules)
        self._other_window = _Measurer(config, racks, schedules)
        self._papers_schedules = Schedules(fabric, "spectra")
        self._paper = Planner(self._papers_schedules, racks)

    def measure(self, step: JobStep, rounds: Rounds) -> Yardsticks:
        return self._own_window.measure(step, rounds)

    def play(self, step: JobStep, rounds: Rounds, plan: Plan, failed: Collection[int]) -> Outcome:
        """On the mock, with what a change before the step costs."""
        self._model.set_failed(failed)
        changes_first = needs_change(plan.phases[0].switches, self._model.held)
        by_phase = rounds.by_phase([phase.starts_with for phase in plan.phases])
        outcome = self._model.play(plan, by_phase, signalled=self._in_order, timeline=self._extras.timeline)
        if not (changes_first and rounds.rounds):
            return outcome
        late_s = late_by_s(self._fabric.reconfiguration_delay_s, outcome.completion_s, step.duration_s)
        return delayed(outcome, late_s)

    def play_hindsight(self, rounds: Rounds, hindsight: Hindsight) -> Outcome:
        """In place of `play`, for a run that is too short to plan ahead."""
        by_phase = rounds.by_phase([phase.starts_with for phase in hindsight.plan.phases])
        outcome = self._model.play(hindsight.plan, by_phase, signalled=self._in_order, timeline=self._extras.timeline)
        return replace(delayed(outcome, hindsight.late_s), completion_s=hindsight.time_s)

    def figures(
        self, step: JobStep, rounds: Rounds, ordered: Rounds | None, plan: Plan, outcome: Outcome, own: Yardsticks
    ) -> StepScored:
        """`ordered` is the step in order, where that is known."""
        if self._in_order:
            in_order: Yardsticks | None = own
            summed = Rounds.one_sum(rounds.summed())
            as_one_sum = self._other_window.planner.with_hindsight(step.number, summed, step.duration_s)
        else:
            in_order = self._other_window.measure(step, ordered) if ordered else None
            as_one_sum = own.hindsight
        return StepScored(
            step=step.number,
            based_on_step=plan.based_on_step,
            bytes=rounds.total_bytes,
            bytes_on_plan=min(float(outcome.on_plan.sum()), rounds.total_bytes),
            planned_s=plan.duration_s,
            completion_s=outcome.completion_s,
            hindsight_s=own.hindsight.time_s,
            lower_bound_s=self._bound_s(own.hindsight, rounds),
            round_robin_s=own.round_robin_s,
            packet_s=own.packet_s,
            reconfigurations=outcome.reconfigurations,
            phases=len(plan.phases),
            in_order_s=in_order.hindsight.time_s if in_order else None,
            as_one_sum_s=as_one_sum.time_s if in_order else None,
            packet_in_order_s=in_order.packet_s if in_order else None,
            round_robin_in_order_s=in_order.round_robin_s if in_order else None,
            step_s=step.duration_s,
            paper_s=self._papers_time_s(step, rounds) if self._extras.paper else None,
            partial=step.partial,
        )

    def _papers_time_s(self, step: JobStep, rounds: Rounds) -> float:
        self._papers_schedules.next_step()
        return self._paper.with_hindsight(step.number, rounds, step.duration_s).time_s

    def _bound_s(self, hindsight: Hindsight, rounds: Rounds) -> float:
        fabric = self._fabric
        if not fabric.fallback_bandwidth_bps:
            return hindsight.plan.lower_bound_s or 0.0
        # A packet network can take any byte without a δ, so only the rates bound the time.
        fastest_bps = max(fabric.switches * fabric.port_bandwidth_bps, fabric.fallback_bandwidth_bps)
        return rounds.heaviest_lines * 8 / fastest_bps


def delayed(outcome: Outcome, late_s: float) -> Outcome:
    """The same step, after waiting for its first circuits."""
    if not late_s:
        return outcome
    timeline = tuple(
        replace(each, start_s=each.start_s + late_s, dark_s=each.dark_s if each.start_s else late_s)
        for each in outcome.timeline
    )
    return replace(outcome, completion_s=outcome.completion_s + late_s, timeline=timeline)
