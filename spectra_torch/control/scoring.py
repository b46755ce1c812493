"""How a step's plan did against its real traffic, beside what was possible."""

from spectra_torch.config import Config
from spectra_torch.control.summary import Event
from spectra_torch.fabric.mock import MockFabric
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.scheduling.model import Floats


class Scorer:
    def __init__(self, config: Config, planner: Planner) -> None:
        fabric = config.fabric
        self._planner = planner
        self._mock = MockFabric(
            fabric.switches,
            fabric.port_bandwidth_bps,
            fabric.reconfiguration_delay_s,
            fabric.fallback_bandwidth_bps,
        )

    def score(self, step: int, plan: Plan, demand: Floats) -> Event:
        outcome = self._mock.play(plan, demand)
        hindsight = self._planner.for_demand(step, step, demand)
        return {
            "step": step,
            "based_on_step": plan.based_on_step,
            "bytes": float(demand.sum()),
            "bytes_on_plan": float(outcome.on_plan.sum()),
            "planned_s": plan.duration_s,
            "completion_s": outcome.completion_s,
            "hindsight_s": hindsight.duration_s,
            "lower_bound_s": hindsight.lower_bound_s,
            "reconfigurations": outcome.reconfigurations,
        }
