"""Plans made two steps ahead on real expert routing, against hindsight and the bound. Each stretch starts cold."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.routing import routing_layers, summed
from benchmarks.targets import Targets
from spectra_torch import schedule
from spectra_torch.config.loading import load_config
from spectra_torch.importers.tables.series import write_series
from spectra_torch.loop.scorer import Extras
from spectra_torch.offline.replay import Replay
from spectra_torch.planning.phases import heaviest_line
from spectra_torch.runs.journal import fields_of
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.trace import Traces

STRETCHES = [(0, 151), (0, 30), (30, 151), (30, 70), (70, 110), (110, 151)]


def replayed(series: Floats, delay: float, window: str) -> dict[str, Floats]:
    """Each figure for the steps after warm-up, with a token taking one second. `series` is [step, phase, n, n]."""
    config = load_config(None, {"bandwidth": "8bps", "delay": f"{delay}s", "switches": 4, "window": window})
    with tempfile.TemporaryDirectory() as folder:
        write_series(Path(folder), [f"r{rack}" for rack in range(16)], series, "")
        replay = Replay(Traces(Path(folder)), config, Extras(order=window == "collective"))
        steps = [fields_of(result.figures) for result in replay.results() if result.forecast]
    return {key: np.array([step[key] for step in steps]) for key in steps[0]}


if __name__ == "__main__":
    targets, layers = Targets(), routing_layers()
    for first, end in STRETCHES if layers is not None else []:
        demands = summed(layers[first:end])
        for share in (0.001, 0.01):
            name, delay = f"samples {first}-{end - 1}, δ = {share:.1%}", share * np.mean([*map(heaviest_line, demands)])
            got = replayed(demands[:, None], delay, "iteration")
            papers = [schedule(demand, 4, delay, "spectra").makespan - delay for demand in demands[2:]]
            targets.at_most(f"{name}: achieved / hindsight", np.mean(got["completion_s"] / got["hindsight_s"]), 1.03)
            targets.at_most(f"{name}: achieved / paper with hindsight", np.mean(got["completion_s"] / papers), 1)
            targets.at_least(f"{name}: % of bytes on plan", got["bytes_on_plan"].sum() / got["bytes"].sum() * 100, 99.5)
        phases = layers[first:end]
        got = replayed(
            phases, 0.002 * np.mean([heaviest_line(layer) for step in phases for layer in step]), "collective"
        )
        name = f"samples {first}-{end - 1}, a phase per layer"
        targets.at_most(f"{name}: achieved / bound", np.mean(got["completion_s"] / got["lower_bound_s"]), 1.06)
        targets.note(f"{name}: in order / as one sum", np.mean(got["in_order_s"] / got["as_one_sum_s"]))
    targets.exit()
