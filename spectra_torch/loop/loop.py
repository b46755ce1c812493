"""The planning loop. The store and the trace reader are two sources of its steps."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from spectra_torch.config.backends import MockConfig
from spectra_torch.config.schema import Config
from spectra_torch.fabric.mock import Outcome
from spectra_torch.loop.scorer import Scorer
from spectra_torch.planning.forecast import Forecast, Forecaster
from spectra_torch.planning.phases import PhaseDemand, as_one_sum, in_order, lined_up, merge_small
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.planning.predict import load_predictor
from spectra_torch.runs.summary import Event, missed, warning
from spectra_torch.traffic.demand import DemandBuilder
from spectra_torch.traffic.records import RankHeader, pack_ranks
from spectra_torch.traffic.steps import JobStep
from spectra_torch.traffic.topology import place


@dataclass(frozen=True)
class Played:
    """A step in full, for whoever wants to draw it."""

    step: JobStep
    plan: Plan
    demand: list[PhaseDemand]  # by the plan's phases
    forecast: list[Forecast] | None
    outcome: Outcome


class Loop:
    """`deliver` gets each plan the moment it is made, before any scoring.

    `knows_order` says that steps come with their calls in order, as traces always hold them.
    """

    def __init__(
        self, config: Config, headers: Mapping[int, RankHeader], deliver: Callable[[Plan], None], *, knows_order: bool
    ) -> None:
        self._config, self._deliver, self._knows_order = config, deliver, knows_order
        self.builder = DemandBuilder(place(config.topology, headers), headers, config.capture.wire_model)
        planner, racks = config.planner, self.builder.placement.racks
        self._forecaster = Forecaster(load_predictor(planner.predictor, planner.lead), config.fabric, planner.lead)
        self._planner, self._scorer = Planner(config, racks), Scorer(config, racks)
        self._plans: dict[int, tuple[Plan, list[Forecast] | None]] = {}
        self._estimated = any(header.estimated for header in headers.values())
        self._notes = [note for header in headers.values() for note in header.notes]
        self._warned: set[str] = set()
        self._failed: Mapping[int, str] = {}
        self._models: set[str] = set()
        self.last_played: Played | None = None

    def _issue(self, plan: Plan, forecast: list[Forecast] | None = None) -> None:
        plan = replace(plan, wire_models=tuple(sorted(self.builder.models_used)), estimated=self._estimated)
        self._plans[plan.step] = plan, forecast
        self._deliver(plan)

    def begin(self, first_step: int = 0) -> Iterator[Event]:
        config, placement = self._config, self.builder.placement
        yield from (event for event in self._follow_health(self._outages(first_step)) if "warning" in event)
        for step in range(first_step, first_step + config.planner.lead):
            self._issue(self._planner.blind(step))
        job = {"ranks": len(placement.rack_of), "racks": placement.racks, "fabric": config.fabric.describe()}
        yield {
            "job": {
                **job,
                "method": config.planner.method,
                "window": config.planner.window,
                "estimated": self._estimated,
            }
        }
        yield from (warning(notice, notice) for notice in (*self._notes, *placement.notices))

    def take(self, step: JobStep, failed: Mapping[int, str] | None = None) -> Iterator[Event]:
        """`failed` is the backend's health as the next step begins. By default, that of the config's mock."""
        self._scorer.mock.set_failed(self._failed)
        health = list(self._follow_health(self._outages(step.number + 1) if failed is None else failed))
        phased = self._config.planner.window == "collective"
        phases = in_order(step, self.builder) if phased else as_one_sum(step, self.builder)
        plan, forecast = self._plan_in_force(step.number)
        if not step.partial:
            self._plan_ahead(step, phases)
        yield from health
        yield from self._gaps(step)

        if plan.based_on_step is None and phased:  # a blind plan knows no phases, but the traffic has them
            starts = [phase.starts_with for phase in merge_small(phases, self._config.fabric)]
            plan = Planner(self._config, plan.racks).blind(plan.step, starts)
        demand = lined_up(phases, [phase.starts_with for phase in plan.phases])
        result, outcome = self._scorer.score(step.number, plan, demand)
        if self._knows_order:
            result |= self._scorer.cost_of_order(step.number, phases if phased else in_order(step, self.builder))
        self.last_played = Played(step, plan, demand, forecast, outcome)
        yield {**result, "partial": True} if step.partial else result

    def _outages(self, step: int) -> Mapping[int, str]:
        backend = self._config.fabric.backend
        return backend.failed_in(step) if isinstance(backend, MockConfig) else {}

    def _follow_health(self, failed: Mapping[int, str]) -> Iterator[Event]:
        switches = self._config.fabric.switches
        failed = {switch: reason for switch, reason in sorted(failed.items()) if 0 <= switch < switches}
        # With none left, plans stay as they are, ready for whichever comes back.
        self._failed = failed if len(failed) < switches else {}
        self._planner.avoid(self._failed)
        if failed:
            outcome = "plans go round it until it is back" if self._failed else "no switch is left"
            yield warning(
                "switch", f"switch {pack_ranks(list(failed))} failed ({next(iter(failed.values()))}); {outcome}"
            )
            yield missed("steps with a failed switch")

    def _plan_ahead(self, step: JobStep, phases: list[PhaseDemand]) -> None:
        self._forecaster.observe(phases)
        forecast = self._forecaster.forecast()
        self._issue(
            self._planner.for_forecast(step.number + self._config.planner.lead, step.number, forecast), forecast
        )

    def _plan_in_force(self, step: int) -> tuple[Plan, list[Forecast] | None]:
        """The step's own plan, or after skipped steps the newest before it."""
        newest = max(number for number in self._plans if number <= step)
        self._plans = {number: plan for number, plan in self._plans.items() if number >= newest}
        return self._plans[newest]

    def _gaps(self, step: JobStep) -> Iterator[Event]:
        if self.builder.models_used != self._models:
            self._models = set(self.builder.models_used)
            yield {"job": {"wire_models": sorted(self._models)}}
        found = step.warnings()
        if fault := self._forecaster.fault:
            found["predictor"] = f"the predictor failed, so the built-in one takes over: {fault!r}"
        for kind, text in found.items():
            if kind not in self._warned:
                self._warned.add(kind)
                yield warning(kind, text)
        if absent := step.missing_ranks:
            yield missed("rank reports", len(absent))
        for op, count in step.unsized.items():
            yield missed(f"unsized {op} calls", count)
