"""Redraws Figures 6 to 11 of the paper, with `auto` and both bounds added, into benchmarks/out/."""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spectra_torch import lower_bound, schedule
from spectra_torch.analysis.run_demand import RunDemand
from spectra_torch.arrays import Floats
from spectra_torch.config.loading import load_config
from spectra_torch.importers.descriptions import load_job
from spectra_torch.jobs.source import DescribedJob
from spectra_torch.scheduling import workloads
from spectra_torch.scheduling.bounds import paper_bound

DELAYS, SWITCHES, FLOWS = (0.001, 0.005, 0.01, 0.02, 0.04), (2, 4), (4, 8, 12, 16, 24, 32)
BOUNDS = {"paper's bound": paper_bound, "our bound": lower_bound}
LOOKS = {
    "baseline": ("#D55E00", "s"),
    "eclipse": ("#E69F00", "^"),
    "spectra-no-equalize": ("#CC79A7", "v"),
    "spectra": ("#0072B2", "o"),
    "auto": ("#009E73", "D"),
    "our bound": ("#000000", ""),
    "paper's bound": ("#999999", ""),
}
COMPARED = ("baseline", "eclipse", "spectra", "auto", *BOUNDS)
PAPER_RATIOS = {"gpt": (1.4, 1.1), "moe": (1.9, 1.8), "benchmark": (2.4, 1.2)}
# The paper's own two jobs, as configs/jobs describes them, and the workload that each stands for.
DESCRIBED = {"gpt-3b": "gpt", "qwen2-57b": "moe"}
PAPER_RATIOS |= {job: PAPER_RATIOS[workload] for job, workload in DESCRIBED.items()}


def degree_of(demand: Floats) -> int:
    """Returns the most positive entries in any row or column."""
    return int(max(np.count_nonzero(demand, axis=axis).max() for axis in (0, 1)))


def described(name: str, rng: np.random.Generator, noise: float | None = None) -> Floats:
    """One step between ranks, prepared as the paper's were: GPT's made doubly stochastic, and MoE's only its tokens."""
    job = load_job(Path(__file__).parents[1] / "configs" / "jobs" / f"{name}.yaml")
    routing = job.given.routing.model_copy(update={"seed": int(rng.integers(2**31))})
    source = DescribedJob(replace(job, given=job.given.model_copy(update={"routing": routing})))
    run = RunDemand(source, load_config(), by_rank=True)
    if job.model.experts:
        ((_, tokens),) = run.matrices([run.step(0)], ["all_to_all"], [])
        return workloads.with_noise(workloads.normalised(tokens), rng, noise or 0.0)
    ((_, demand),) = run.matrices([run.step(0)], [], [])
    return workloads.with_noise(workloads.doubly_stochastic(demand), rng, noise or workloads.NOISE)


class Figures:
    def __init__(self, runs: int, out: Path) -> None:
        self._runs, self._out = runs, out
        self.mean = cache(self._mean)

    def _mean(self, method: str, workload: str, switches: int, delay: float, **options: float) -> float:
        make = partial(described, workload) if workload in DESCRIBED else getattr(workloads, workload)
        demands = (make(np.random.default_rng(seed), **options) for seed in range(self._runs))
        if method in BOUNDS:
            return np.mean([BOUNDS[method](demand, switches, delay) for demand in demands])
        return np.mean([schedule(demand, switches, delay, method).makespan for demand in demands])

    def _save(self, name: str, title: str, panels: Sequence[Any], draw: Callable[[Any, Any], None]) -> None:
        figure = Figure(figsize=(10, 1.9 * len(panels) + 0.4), layout="constrained")
        for axes, panel in zip(figure.subplots(len(panels) // 2, 2).flat, panels):
            draw(axes, panel)
            axes.grid(alpha=0.3)
        figure.axes[0].legend(fontsize=8)
        figure.suptitle(title)
        figure.savefig(self._out / f"{name}.png", dpi=110)
        print(f"wrote {self._out / name}.png", flush=True)

    def over_delay(
        self, name: str, title: str, names: list[str], methods: Sequence[str], noises: Sequence[float] = ()
    ) -> None:
        def draw(axes: Any, panel: tuple[str, int]) -> None:
            for method, noise in product(methods, noises or [None]):
                means = [self.mean(method, *panel, delay, **{"noise": noise} if noise else {}) for delay in DELAYS]
                label = f"{method}, σ = {noise:.1%}" if noise else method
                colour, marker = LOOKS[method]
                axes.plot(DELAYS, means, ":" if noise == 0.003 else "-", color=colour, marker=marker, label=label)
            axes.set(title=f"{panel[0]}, s = {panel[1]}", xlabel="reconfiguration delay δ", ylabel="makespan")

        self._save(name, title, list(product(names, SWITCHES)), draw)

    def sparsity(self) -> None:
        def draw(axes: Any, switches: int) -> None:
            for method in COMPARED:
                means = [self.mean(method, "benchmark", switches, 0.04, flows=flows) for flows in FLOWS]
                axes.plot(FLOWS, means, color=LOOKS[method][0], marker=LOOKS[method][1], label=method)
            axes.set(title=f"s = {switches}, δ = 0.04", xlabel="flows per port", ylabel="makespan")

        self._save("figure-10", "Sensitivity to sparsity", SWITCHES, draw)

    def degree_probability(self) -> None:
        def draw(axes: Any, varied: str) -> None:
            points = [(100, k) for k in range(4, 49, 4)] if varied == "k" else [(n, 16) for n in range(16, 81, 4)]
            rng, across = np.random.default_rng(0), [point[varied == "k"] for point in points]
            seen = [np.mean([degree_of(workloads.benchmark(rng, n, k, 0)) == k for _ in range(300)]) for n, k in points]
            axes.plot(across, [1 - (1 - math.perm(n, k) / n**k) ** (2 * n) for n, k in points], label="Proposition 2")
            axes.plot(across, seen, "o", label="simulated")
            axes.set(title="n = 100" if varied == "k" else "k = 16", xlabel=varied, ylabel="P(degree = k)")

        self._save("figure-11", "The degree of a sum of k random permutations", ["k", "n"], draw)

    def print_ratios(self) -> None:
        print("workload   baseline/spectra (paper)  eclipse/spectra (paper)  baseline/auto")
        for name, (baseline, eclipse) in PAPER_RATIOS.items():
            points = list(product([name], SWITCHES, DELAYS))
            pairs = [("baseline", "spectra"), ("eclipse", "spectra"), ("baseline", "auto")]
            ours = [np.mean([self.mean(a, *point) / self.mean(b, *point) for point in points]) for a, b in pairs]
            print(f"{name:<10} {ours[0]:>14.2f} ({baseline}) {ours[1]:>18.2f} ({eclipse}) {ours[2]:>16.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="random matrices for each point; the paper has 50")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("out"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figures, training = Figures(arguments.runs, arguments.out), ["gpt", "moe", *DESCRIBED]
    figures.over_delay("figure-6", "Models of training traffic", training, COMPARED)
    figures.over_delay("figure-7", "With and without Equalize", training, ["spectra-no-equalize", *COMPARED[2:]])
    figures.over_delay("figure-8", "Sensitivity to noise", training, COMPARED[1:], [0.003, 0.01])
    figures.over_delay("figure-9", "The standard benchmark", ["benchmark"], COMPARED)
    figures.sparsity()
    figures.degree_probability()
    figures.print_ratios()
