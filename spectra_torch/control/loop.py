"""The planning loop. The store and the trace reader are two sources of its steps."""

from collections.abc import Callable, Iterator, Mapping

from msgspec.structs import replace

from spectra_torch.config import Config
from spectra_torch.control.scoring import Scorer
from spectra_torch.control.summary import Event, missed, warning
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.traffic.demand import DemandBuilder
from spectra_torch.traffic.records import RankHeader
from spectra_torch.traffic.steps import JobStep
from spectra_torch.traffic.topology import place


class Loop:
    """`deliver` gets each plan the moment it is made, before any scoring."""

    def __init__(self, config: Config, headers: Mapping[int, RankHeader], deliver: Callable[[Plan], None]) -> None:
        self._config, self._deliver = config, deliver
        self._builder = DemandBuilder(place(config.topology, headers), headers, config.capture.wire_model)
        self._planner = Planner(config, self._builder.placement.racks)
        self._scorer = Scorer(config, self._planner)
        self._plans: dict[int, Plan] = {}
        self._warned: set[str] = set()
        self._models: set[str] = set()

    def _issue(self, plan: Plan) -> None:
        plan = replace(plan, wire_models=tuple(sorted(self._builder.models_used)))
        self._plans[plan.step] = plan
        self._deliver(plan)

    def begin(self, first_step: int = 0) -> Iterator[Event]:
        for step in range(first_step, first_step + self._config.planner.lead):
            self._issue(self._planner.blind(step))
        placement = self._builder.placement
        job = {
            "ranks": len(placement.rack_of),
            "racks": placement.racks,
            "fabric": self._config.fabric.describe(),
        }
        yield {"job": job}
        yield from (warning(notice, notice) for notice in placement.notices)

    def take(self, step: JobStep) -> Iterator[Event]:
        demand = self._builder.matrix(step.parts())
        plan = self._plan_in_force(step.number)
        if not step.partial:
            self._issue(self._planner.for_demand(step.number + self._config.planner.lead, step.number, demand))
        yield from self._gaps(step)
        result = self._scorer.score(step.number, plan, demand)
        yield {**result, "partial": True} if step.partial else result

    def _plan_in_force(self, step: int) -> Plan:
        """The step's own plan, or after skipped steps the newest before it."""
        newest = max(number for number in self._plans if number <= step)
        self._plans = {number: plan for number, plan in self._plans.items() if number >= newest}
        return self._plans[newest]

    def _gaps(self, step: JobStep) -> Iterator[Event]:
        if self._builder.models_used != self._models:
            self._models = set(self._builder.models_used)
            yield {"job": {"wire_models": sorted(self._models)}}
        for kind, text in step.warnings().items():
            if kind not in self._warned:
                self._warned.add(kind)
                yield warning(kind, text)
        if absent := step.missing_ranks:
            yield missed("rank reports", len(absent))
        for op, count in step.unsized.items():
            yield missed(f"unsized {op} calls", count)
