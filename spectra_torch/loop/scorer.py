"""How a step's plan did against its real traffic, beside what was possible."""

from collections.abc import Sequence
from dataclasses import dataclass

from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config
from spectra_torch.fabric.mock import MockFabric, Outcome
from spectra_torch.planning.phases import PhaseDemand, heaviest_line, merge, packet_time_s, worthwhile_runs
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.runs.events import StepScored
from spectra_torch.scheduling.baselines import round_robin_makespan
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.steps import JobStep


@dataclass(frozen=True, kw_only=True)
class Extras:
    """Figures that cost time, and that not every caller needs."""

    order: bool = False  # the times in order and as one sum; the steps must come with their calls in order
    paper: bool = False  # the paper's algorithm with hindsight


class Scorer:
    """Call `play` and then `score` for each step, in order, since circuits stay up from one to the next."""

    def __init__(self, config: Config, racks: Sequence[str], extras: Extras) -> None:
        fabric = self._fabric = config.fabric
        self._phased = config.planner.window == "collective"
        self.mock = MockFabric(
            fabric.switches, fabric.port_bandwidth_bps, fabric.reconfiguration_delay_s, fabric.fallback_bandwidth_bps
        )
        self._hindsight = Planner(config, racks)
        self._in_order = Planner(config, racks, borrows_from=self._hindsight)
        self._as_one_sum = Planner(config, racks)
        self._paper = Planner(load_config(None, {"method": "spectra"}, config), racks) if extras.paper else None

    def play(self, plan: Plan, phases: Sequence[PhaseDemand]) -> Outcome:
        """`phases` is the traffic that came in each phase of the plan."""
        return self.mock.play(plan, [phase.bytes for phase in phases])

    def score(
        self,
        step: JobStep,
        plan: Plan,
        phases: Sequence[PhaseDemand],
        outcome: Outcome,
        ordered: Sequence[PhaseDemand] | None,
    ) -> StepScored:
        demands = [phase.bytes for phase in phases]
        hindsight = self._hindsight.for_demand(step.number, phases)
        return StepScored(
            step=step.number,
            based_on_step=plan.based_on_step,
            bytes=float(sum(demand.sum() for demand in demands)),
            bytes_on_plan=float(outcome.on_plan.sum()),
            planned_s=plan.duration_s,
            completion_s=outcome.completion_s,
            hindsight_s=hindsight.duration_s,
            lower_bound_s=self._bound_s(hindsight, demands),
            round_robin_s=self._round_robin_s(demands),
            packet_s=sum(packet_time_s(demand, self._fabric) for demand in demands),
            reconfigurations=outcome.reconfigurations,
            phases=len(phases),
            in_order_s=self._in_order_s(ordered) if ordered else None,
            as_one_sum_s=self._as_one_sum_s(ordered, hindsight) if ordered else None,
            paper_s=self._paper.for_demand(step.number, phases).duration_s if self._paper else None,
            partial=step.partial,
        )

    def _bound_s(self, hindsight: Plan, demands: Sequence[Floats]) -> float:
        fabric = self._fabric
        if not fabric.fallback_bandwidth_bps:
            return hindsight.lower_bound_s or 0.0
        # A packet network can take any byte without a δ, so only the rates bound the time.
        fastest_bps = max(fabric.switches * fabric.port_bandwidth_bps, fabric.fallback_bandwidth_bps)
        return sum(map(heaviest_line, demands)) * 8 / fastest_bps

    def _round_robin_s(self, demands: Sequence[Floats]) -> float:
        fabric, delay = self._fabric, self._fabric.reconfiguration_delay_s
        seconds = (demand * 8 / fabric.port_bandwidth_bps for demand in demands)
        return max(sum(round_robin_makespan(demand, fabric.switches, delay) for demand in seconds) - delay, 0.0)

    def _in_order_s(self, ordered: Sequence[PhaseDemand]) -> float:
        runs = [ordered[run] for run in worthwhile_runs([phase.bytes for phase in ordered], self._fabric)]
        plan = self._in_order.for_demand(0, [merge(run) for run in runs])
        # Phases that were merged share their circuits, but still cannot overlap.
        floors = (sum(packet_time_s(phase.bytes, self._fabric) for phase in run) for run in runs)
        return sum(max(phase.duration_s, floor) for phase, floor in zip(plan.phases, floors))

    def _as_one_sum_s(self, ordered: Sequence[PhaseDemand], hindsight: Plan) -> float:
        return (self._as_one_sum.for_demand(0, [merge(ordered)]) if self._phased else hindsight).duration_s
