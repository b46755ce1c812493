"""Replays one run on many fabrics."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config
from spectra_torch.errors import InputError
from spectra_torch.offline.replay import replay
from spectra_torch.runs.summary import Totals
from spectra_torch.traffic.trace import Traces

MAX_COMBINATIONS = 2000
MEANS = (
    "bytes",
    "bytes_on_plan",
    "planned_s",
    "completion_s",
    "hindsight_s",
    "lower_bound_s",
    "round_robin_s",
    "packet_s",
    "reconfigurations",
)


def combinations(base: Config, choices: Mapping[str, Sequence[str]]) -> list[Config]:
    """Every config is checked before the first replay."""
    configs = []
    for values in product(*choices.values()):
        configs.append(load_config(None, dict(zip(choices, values)), base))
        if len(configs) > MAX_COMBINATIONS:
            raise InputError(f"the sweep is past the limit of {MAX_COMBINATIONS:,} combinations")
    return configs


def sweep(
    traces: Traces, configs: Sequence[Config], on_step: Callable[[], None], warnings: dict[str, str]
) -> Iterator[dict[str, Any]]:
    """For each config, its settings and the means over the steps after warm-up."""
    for config in configs:
        totals = Totals()
        for event in replay(traces, config, cost_of_order=False):
            totals.add(event)
            if "step" in event:
                on_step()
        warnings.update(totals.warnings)
        summary, fabric = totals.as_dict(), config.fabric
        if not summary["totals"]["mean"]:
            raise InputError("the run holds no step")
        if not summary["totals"]["planned_steps"]:
            warnings["short"] = "the run is too short to plan ahead, so compare the hindsight times"
        yield {
            "switches": fabric.switches,
            "reconfiguration_delay_s": fabric.reconfiguration_delay_s,
            "port_bandwidth_bps": fabric.port_bandwidth_bps,
            "ranks_per_rack": config.topology.ranks_per_rack,
            "racks": len(summary["racks"]),
            "method": config.planner.method,
            "window": config.planner.window,
            **{key: summary["totals"]["mean"][key] for key in MEANS},
            "wire_models": summary.get("wire_models", []),
            "estimated": summary.get("estimated", False),
        }
