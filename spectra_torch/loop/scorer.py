"""How a step's plan did against its real traffic, beside what was possible."""

from collections.abc import Sequence

from spectra_torch.config.schema import Config, Fabric
from spectra_torch.fabric.mock import MockFabric, Outcome
from spectra_torch.planning.phases import PhaseDemand, heaviest_line, merge, packet_time_s, worthwhile_runs
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.runs.summary import Event
from spectra_torch.scheduling.baselines import round_robin_makespan
from spectra_torch.scheduling.model import Floats


def mock_of(fabric: Fabric) -> MockFabric:
    return MockFabric(
        fabric.switches, fabric.port_bandwidth_bps, fabric.reconfiguration_delay_s, fabric.fallback_bandwidth_bps
    )


class Scorer:
    def __init__(self, config: Config, racks: Sequence[str]) -> None:
        self._fabric, self.mock = config.fabric, mock_of(config.fabric)
        # Each remembers its own last schedules, which makes steady traffic cheap to score.
        self._hindsight, self._in_order, self._as_one_sum = (Planner(config, racks) for _ in range(3))

    def score(self, step: int, plan: Plan, phases: Sequence[PhaseDemand]) -> tuple[Event, Outcome]:
        """`phases` is the traffic that came in each phase of the plan."""
        demands = [phase.bytes for phase in phases]
        outcome, hindsight = self.mock.play(plan, demands), self._hindsight.for_demand(step, phases)
        result = {
            "step": step,
            "based_on_step": plan.based_on_step,
            "bytes": float(sum(demand.sum() for demand in demands)),
            "bytes_on_plan": float(outcome.on_plan.sum()),
            "planned_s": plan.duration_s,
            "completion_s": outcome.completion_s,
            "hindsight_s": hindsight.duration_s,
            "lower_bound_s": self._bound_s(hindsight, demands),
            "round_robin_s": self._round_robin_s(demands),
            "packet_s": sum(packet_time_s(demand, self._fabric) for demand in demands),
            "reconfigurations": outcome.reconfigurations,
            "phases": len(phases),
        }
        return result, outcome

    def _bound_s(self, hindsight: Plan, demands: Sequence[Floats]) -> float | None:
        fabric = self._fabric
        if not fabric.fallback_bandwidth_bps:
            return hindsight.lower_bound_s
        # A packet network can take any byte without a δ, so only the rates bound the time.
        fastest_bps = max(fabric.switches * fabric.port_bandwidth_bps, fabric.fallback_bandwidth_bps)
        return sum(map(heaviest_line, demands)) * 8 / fastest_bps

    def _round_robin_s(self, demands: Sequence[Floats]) -> float:
        fabric, delay = self._fabric, self._fabric.reconfiguration_delay_s
        seconds = (demand * 8 / fabric.port_bandwidth_bps for demand in demands)
        return max(sum(round_robin_makespan(demand, fabric.switches, delay) for demand in seconds) - delay, 0.0)

    def cost_of_order(self, step: int, ordered: Sequence[PhaseDemand]) -> Event:
        """The hindsight time with the collectives one after another, and with all their bytes there at once."""
        runs = [ordered[run] for run in worthwhile_runs([phase.bytes for phase in ordered], self._fabric)]
        plan = self._in_order.for_demand(step, [merge(run) for run in runs])
        # Phases that were merged share their circuits, but still cannot overlap.
        floors = (sum(packet_time_s(phase.bytes, self._fabric) for phase in run) for run in runs)
        return {
            "in_order_s": sum(max(phase.duration_s, floor) for phase, floor in zip(plan.phases, floors)),
            "as_one_sum_s": self._as_one_sum.for_demand(step, [merge(ordered)]).duration_s,
        }
