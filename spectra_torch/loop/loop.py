"""The one loop: step -> forecast -> plan, and the step's score. Live runs and replays both feed it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from msgspec.structs import replace

from spectra_torch.config.schema import Config
from spectra_torch.demand.builder import DemandBuilder
from spectra_torch.demand.racks import place
from spectra_torch.demand.rounds import Rounds, as_one_sum, in_order
from spectra_torch.demand.steps import JobStep
from spectra_torch.loop.collapse import CollapseWatch
from spectra_torch.loop.scorer import OptionalFigures, Scorer
from spectra_torch.plan.format import Plan
from spectra_torch.planner.forecast import Forecast, Forecaster, load_predictor
from spectra_torch.planner.planner import Planner
from spectra_torch.planner.schedules import RoundScheduler, StepCache
from spectra_torch.records.gaps import COLLAPSE
from spectra_torch.records.transfers import RankHeader, is_described, is_estimated, notes_of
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
from spectra_torch.simulator.outcome import Playback

# The switches that cannot be used, each with the reason.
Health = Mapping[int, str]


@dataclass(frozen=True)
class StepResult:
    step: JobStep
    rounds: Rounds  # as its plan takes them: in order, or as one sum
    ordered: Rounds | None  # in order, where that is known
    plan: Plan  # that was played
    forecast: Forecast | None  # that the plan was made for
    outcome: Playback
    figures: StepScored
    notices: list[Event]  # a warning comes again in every step that it concerns
    round_robin_slot_s: float  # the length that suited this step


class SharedWork(NamedTuple):
    """What loops can share if they differ only in their switches' number, their δ or their hops."""

    builder: DemandBuilder  # so that a step is put in order once
    searches: StepCache[Any]  # for held circuits and their routes


def builder_for(config: Config, headers: Mapping[int, RankHeader]) -> DemandBuilder:
    return DemandBuilder(place(config.topology, headers), headers, config.capture.wire_model)


class Loop:
    """Call `begin`, `take` with each step, and `finish`. `deliver` gets each plan as it is made, before any scoring.

    In a run that is known to be `too_short` to plan ahead, each step is played with hindsight and not blind.
    """

    def __init__(
        self,
        config: Config,
        headers: Mapping[int, RankHeader],
        deliver: Callable[[Plan], None],
        optional: OptionalFigures,
        *,
        too_short: bool = False,
        shared: SharedWork | None = None,
    ) -> None:
        self._config = config
        self._headers = headers
        self._deliver = deliver
        self._optional = optional
        self._too_short = too_short
        self._plans_in_order = config.planner.window == "collective"
        shared = shared or SharedWork(builder_for(config, headers), StepCache())
        self.builder = shared.builder
        racks = self.builder.placement.racks
        self._forecaster = Forecaster(load_predictor(config.planner.predictor), config.planner.lead)
        self._schedules = RoundScheduler(config.fabric, config.planner.method, shared.searches)
        self._planner = Planner(self._schedules, racks, unsignalled=not self._plans_in_order)
        self._scorer = Scorer(config, racks, self._schedules, optional)
        self._plans: dict[int, tuple[Plan, Forecast | None]] = {}
        self._estimated = is_estimated(headers)
        self._described = is_described(headers)
        self._collapse = CollapseWatch()
        self._failed: Health = {}
        self._ever_failed: set[int] = set()
        self._wire_models: tuple[str, ...] = ()

    def begin(self, first_step: int, failed: Health, off_fabric_s: float | None = None) -> list[Event]:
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
            described=self._described,
            emulated=config.fabric.backend.type == "emulated" or off_fabric_s is not None,
            off_fabric_s=off_fabric_s,
        )
        return [*warnings, job, *(Warned(text, text) for text in (*notes_of(self._headers), *placement.notices))]

    def take(self, step: JobStep, failed: Health) -> StepResult:
        """`failed` is the fabric's health as the next step begins."""
        self._scorer.set_failed(self._failed)
        notices = self._follow_health(failed)
        self._schedules.next_step()
        rounds = (in_order if self._plans_in_order else as_one_sum)(step, self.builder)
        if not step.partial:
            self._plan_ahead(step, rounds)

        yardsticks = self._scorer.measure(step, rounds)
        if self._too_short:
            plan, forecast = self._labelled(replace(yardsticks.hindsight.plan, based_on_step=None)), None
            outcome = self._scorer.play_hindsight(rounds, yardsticks.hindsight)
        else:
            plan, forecast = self._plan_in_force(step.number, rounds)
            outcome = self._scorer.play(step, rounds, plan)
        ordered = self._ordered(step, rounds)
        figures = self._scorer.figures(step, rounds, ordered, plan, outcome, yardsticks)
        if not step.partial:
            self._collapse.add(step, rounds.total_bytes)
        notices += self._gaps(step) + self._collapsed(has_ended=False)
        slot_s = yardsticks.next_round_robin_slot_s
        return StepResult(step, rounds, ordered, plan, forecast, outcome, figures, notices, slot_s)

    def finish(self) -> list[Event]:
        """What can be told only once the job has ended."""
        return self._collapsed(has_ended=True)

    def _collapsed(self, *, has_ended: bool) -> list[Event]:
        text = self._collapse.warning(has_ended=has_ended)
        return [Warned(COLLAPSE, text)] if text else []

    def _ordered(self, step: JobStep, rounds: Rounds) -> Rounds | None:
        if self._plans_in_order:
            return rounds
        return in_order(step, self.builder) if self._optional.order else None

    def _plan_ahead(self, step: JobStep, rounds: Rounds) -> None:
        self._forecaster.observe(step.number, rounds, step.duration_s)
        forecast = self._forecaster.forecast()
        plan = self._planner.for_forecast(step.number + self._config.planner.lead, step.number, forecast)
        self._issue(plan, forecast)

    def _labelled(self, plan: Plan) -> Plan:
        wire_models = tuple(sorted(self.builder.models_used))
        return replace(plan, wire_models=wire_models, estimated=self._estimated, described=self._described)

    def _issue(self, plan: Plan, forecast: Forecast | None) -> None:
        plan = self._labelled(plan)
        self._plans[plan.step] = plan, forecast
        self._deliver(plan)

    def _plan_in_force(self, step: int, rounds: Rounds) -> tuple[Plan, Forecast | None]:
        """The step's own plan, or after skipped steps the newest before it."""
        newest = max(number for number in self._plans if number <= step)
        self._plans = {number: plan for number, plan in self._plans.items() if number >= newest}
        plan, forecast = self._plans[newest]
        if forecast is None and len(rounds.rounds) > 1 and not self._planner.is_kautz_when_blind:
            # A blind plan knows no rounds, so its turn is played once for each.
            starts = [each.starts_with for each in rounds.rounds]
            plan = self._labelled(Planner(self._schedules, plan.racks).blind(plan.step, starts))
        return plan, forecast

    def _follow_health(self, failed: Health) -> list[Event]:
        switches = self._config.fabric.switches
        failed = {switch: reason for switch, reason in sorted(failed.items()) if 0 <= switch < switches}
        # With none left, plans stay as they are, ready for whichever comes back.
        self._failed = failed if len(failed) < switches else {}
        self._planner.avoid(self._failed)
        if not failed:
            return []
        is_one = len(failed) == 1
        if self._failed:
            outcome = "plans go round it until it is back" if is_one else "plans go round them until they are back"
        else:
            outcome = "no switch is left, so the times given for those steps are a healthy fabric's and not this one's"
        numbers = ", ".join(map(str, failed))
        text = f"{'switch' if is_one else 'switches'} {numbers} failed ({failed[min(failed)]}); {outcome}"
        # A kind is told once, so it changes with each switch that fails for the first time, and when none is left.
        self._ever_failed.update(failed)
        kind = f"switch {len(self._ever_failed)}" if self._failed else "every switch"
        return [Warned(kind, text), Loss.STEPS_WITH_FAILED_SWITCH.times()]

    def _gaps(self, step: JobStep) -> list[Event]:
        """What the step's figures rest on, and what they lack."""
        events: list[Event] = []
        wire_models = tuple(sorted(self.builder.models_used))
        if wire_models != self._wire_models:
            self._wire_models = wire_models
            events.append(WireModelsUsed(wire_models))
        events += (Warned(kind, text) for kind, text in (step.warnings() | self.builder.notices).items())
        if outside := round(sum(step.outside.values())):
            events.append(Loss.OUTSIDE_BYTES.times(outside))
        if fault := self._forecaster.fault:
            events.append(Warned("predictor", f"the predictor failed, so the built-in one takes over: {fault!r}"))
        if absent := step.missing_ranks:
            events.append(Loss.RANK_REPORTS.times(len(absent)))
        events += (Missed(unsized_calls(op), count) for op, count in step.unsized.items())
        return events
