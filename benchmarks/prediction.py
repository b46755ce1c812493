"""Plans made two steps ahead on real expert routing, against hindsight and the bound. Each stretch starts cold."""

import numpy as np

from benchmarks.routing import replay_series, routing_layers, summed
from benchmarks.targets import Targets
from spectra_torch import schedule
from spectra_torch.arrays import Floats

STRETCHES = [(0, 151), (0, 30), (30, 151), (30, 70), (70, 110), (110, 151)]
# A token then takes 1 µs, so that δ is short enough for the change between steps to be free, as the paper has it.
TOKENS_A_SECOND = 1e6


def heaviest_line(demand: Floats) -> float:
    return max(demand.sum(axis=0).max(), demand.sum(axis=1).max())


def replayed(series: Floats, delay: float, window: str) -> dict[str, Floats]:
    """Each figure for the steps after warm-up. Times are in tokens, and `series` is [step, round, n, n]."""
    flags = {"bandwidth": f"{8 * TOKENS_A_SECOND}bps", "delay": f"{delay / TOKENS_A_SECOND}s", "window": window}
    figures = replay_series(series, flags)
    return {key: values * TOKENS_A_SECOND if key.endswith("_s") else values for key, values in figures.items()}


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
