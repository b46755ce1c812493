"""The one loop: step -> forecast -> plan, and the step's score. Live runs and replays both feed it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from spectra_torch.config.schema import Config
from spectra_torch.fabric.mock import Outcome
from spectra_torch.loop.scorer import Extras, Scorer
from spectra_torch.planning.forecast import Forecast, Forecaster
from spectra_torch.planning.phases import PhaseDemand, in_order, lined_up, merge_small, phases_for
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.planning.predict import load_predictor
from spectra_torch.runs.events import (
    Event,
    JobDescribed,
    Loss,
    Missed,
    StepScored,
    Warned,
    WireModelsUsed,
    unsized_calls,
)
from spectra_torch.traffic.demand import DemandBuilder
from spectra_torch.traffic.records import RankHeader, pack_ranks
from spectra_torch.traffic.steps import JobStep
from spectra_torch.traffic.topology import place
from spectra_torch.traffic.trace import is_estimated, notes_of

# The switches that cannot be used, each with the reason.
Health = Mapping[int, str]


@dataclass(frozen=True)
class StepResult:
    step: JobStep
    phases: list[PhaseDemand]  # the step's own
    plan: Plan  # that was in force
    forecast: list[Forecast] | None  # that the plan was made for
    demand: list[PhaseDemand]  # by the plan's phases
    outcome: Outcome
    figures: StepScored
    notices: list[Event]  # a warning comes again in every step that it concerns


class Loop:
    """Call `begin`, and then `take` with each step. `deliver` gets each plan as it is made, before any scoring."""

    def __init__(
        self, config: Config, headers: Mapping[int, RankHeader], deliver: Callable[[Plan], None], extras: Extras
    ) -> None:
        self._config = config
        self._headers = headers
        self._deliver = deliver
        self._extras = extras
        self.builder = DemandBuilder(place(config.topology, headers), headers, config.capture.wire_model)
        racks, lead = self.builder.placement.racks, config.planner.lead
        self._forecaster = Forecaster(load_predictor(config.planner.predictor, lead), config.fabric, lead)
        self._planner = Planner(config, racks)
        self._scorer = Scorer(config, racks, extras)
        self._plans: dict[int, tuple[Plan, list[Forecast] | None]] = {}
        self._estimated = is_estimated(headers)
        self._failed: Health = {}
        self._wire_models: tuple[str, ...] = ()

    def begin(self, first_step: int, failed: Health) -> list[Event]:
        """Issues blind plans for the steps that come too soon for a forecast."""
        config, placement = self._config, self.builder.placement
        warnings = [event for event in self._follow_health(failed) if isinstance(event, Warned)]
        for step in range(first_step, first_step + config.planner.lead):
            self._issue(self._planner.blind(step), None)
        job = JobDescribed(
            ranks=len(placement.rack_of),
            racks=placement.racks,
            fabric=config.fabric.describe(),
            method=config.planner.method,
            window=config.planner.window,
            estimated=self._estimated,
        )
        return [*warnings, job, *(Warned(text, text) for text in (*notes_of(self._headers), *placement.notices))]

    def take(self, step: JobStep, failed: Health) -> StepResult:
        """`failed` is the fabric's health as the next step begins."""
        self._scorer.mock.set_failed(self._failed)
        notices = self._follow_health(failed)
        phases = phases_for(self._config.planner.window, step, self.builder)
        plan, forecast = self._plan_in_force(step.number, phases)
        if not step.partial:
            self._forecaster.observe(phases)
            self._plan_after(step.number)
        demand = lined_up(phases, [phase.starts_with for phase in plan.phases])
        outcome = self._scorer.play(plan, demand)
        figures = self._scorer.score(step, plan, demand, outcome, self._in_order(step, phases))
        return StepResult(step, phases, plan, forecast, demand, outcome, figures, notices + self._gaps(step))

    def rehearse(self, steps: Sequence[list[PhaseDemand]], played: int) -> list[float]:
        """In place of `begin` and `take`, to try a fabric cheaply: the achieved times of the last `played` steps.

        The earlier steps only inform the forecast. With none to play, it gives the last one's time with hindsight.
        """
        if not played:
            return [self._planner.for_demand(0, merge_small(steps[-1], self._config.fabric)).duration_s]
        lead, times_s = self._config.planner.lead, []
        for number, phases in enumerate(steps[:-lead]):
            self._forecaster.observe(phases)
            if number + lead >= len(steps) - played:
                plan = self._plan_after(number)
                demand = lined_up(steps[plan.step], [phase.starts_with for phase in plan.phases])
                times_s.append(self._scorer.play(plan, demand).completion_s)
        return times_s

    def _in_order(self, step: JobStep, phases: list[PhaseDemand]) -> list[PhaseDemand] | None:
        if not self._extras.order:
            return None
        return phases if self._config.planner.window == "collective" else in_order(step, self.builder)

    def _plan_after(self, step: int) -> Plan:
        forecast = self._forecaster.forecast()
        return self._issue(self._planner.for_forecast(step + self._config.planner.lead, step, forecast), forecast)

    def _issue(self, plan: Plan, forecast: list[Forecast] | None) -> Plan:
        plan = replace(plan, wire_models=tuple(sorted(self.builder.models_used)), estimated=self._estimated)
        self._plans[plan.step] = plan, forecast
        self._deliver(plan)
        return plan

    def _plan_in_force(self, step: int, phases: list[PhaseDemand]) -> tuple[Plan, list[Forecast] | None]:
        """The step's own plan, or after skipped steps the newest before it."""
        newest = max(number for number in self._plans if number <= step)
        self._plans = {number: plan for number, plan in self._plans.items() if number >= newest}
        plan, forecast = self._plans[newest]
        if forecast is None and self._config.planner.window == "collective":
            # A blind plan knows no phases, but the traffic has them.
            starts = [phase.starts_with for phase in merge_small(phases, self._config.fabric)]
            plan = Planner(self._config, plan.racks).blind(plan.step, starts)
        return plan, forecast

    def _follow_health(self, failed: Health) -> list[Event]:
        switches = self._config.fabric.switches
        failed = {switch: reason for switch, reason in sorted(failed.items()) if 0 <= switch < switches}
        # With none left, plans stay as they are, ready for whichever comes back.
        self._failed = failed if len(failed) < switches else {}
        self._planner.avoid(self._failed)
        if not failed:
            return []
        outcome = "plans go round it until it is back" if self._failed else "no switch is left"
        text = f"switch {pack_ranks(list(failed))} failed ({failed[min(failed)]}); {outcome}"
        return [Warned("switch", text), Loss.STEPS_WITH_FAILED_SWITCH.times()]

    def _gaps(self, step: JobStep) -> list[Event]:
        """What the step's figures rest on, and what they lack."""
        events: list[Event] = []
        wire_models = tuple(sorted(self.builder.models_used))
        if wire_models != self._wire_models:
            self._wire_models = wire_models
            events.append(WireModelsUsed(wire_models))
        events += (Warned(kind, text) for kind, text in step.warnings().items())
        if fault := self._forecaster.fault:
            events.append(Warned("predictor", f"the predictor failed, so the built-in one takes over: {fault!r}"))
        if absent := step.missing_ranks:
            events.append(Loss.RANK_REPORTS.times(len(absent)))
        events += (Missed(unsized_calls(op), count) for op, count in step.unsized.items())
        return events
