"""Simulated steps against measured ones. Each model's compute rate is fitted to one run, and predicts the others.

    python -m benchmarks.measured_steps [--runs]

Every run is an ordinary description. docs/benchmarks.md gives the sources.
"""

import argparse
import csv
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import yaml

from benchmarks.routing import data_path
from benchmarks.targets import Targets
from spectra_torch.config.loading import load_config
from spectra_torch.demand.builder import DemandBuilder
from spectra_torch.demand.compiling import graph_of
from spectra_torch.demand.racks import place
from spectra_torch.importers.descriptions import load_job
from spectra_torch.jobs.source import DescribedJob, config_of
from spectra_torch.simulator.networks import Unlimited
from spectra_torch.simulator.play import simulate

MODELS = Path(__file__).parents[1] / "configs" / "jobs" / "models"
RANKS_A_HOST = 8
QWEN_2_5_7B = {
    "model_type": "llama",  # which differs only in a few biases
    "hidden_size": 3584,
    "intermediate_size": 18944,
    "num_hidden_layers": 28,
    "num_attention_heads": 28,
    "num_key_value_heads": 4,
    "vocab_size": 152064,
}


class Run(NamedTuple):
    name: str
    keys: dict[str, Any]  # of its description
    step_s: float


def described(keys: dict[str, Any], wire_model: str) -> DescribedJob:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job.yaml"
        path.write_text(yaml.safe_dump(keys))
        job = load_job(path)
    return DescribedJob(job, load_config(None, {"wire_model": wire_model}, config_of(job)))


def simulated_s(keys: dict[str, Any], wire_model: str) -> float:
    """Returns the job's `step_unlimited_s`."""
    source = described(keys, wire_model)
    config = config_of(source.job)
    builder = DemandBuilder(place(config.topology, source.headers), source.headers, wire_model, config.cluster)
    return simulate(graph_of(next(source.steps()), builder), Unlimited()).step_s


def errors_percent(runs: Sequence[Run], show: bool, wire_model: str = "auto") -> list[float]:
    """Returns the size of the error of each run but the first, to which the rate is fitted."""
    first, *others = runs
    tflops = described(first.keys | {"measured_step": f"{first.step_s}s"}, wire_model).tflops_per_rank
    print(f"{first.name}: fitted {tflops:.0f} TFLOP/s", flush=True)
    errors = []
    for run in others:
        step_s = simulated_s(run.keys | {"tflops_per_rank": tflops}, wire_model)
        errors.append(100 * (step_s / run.step_s - 1))
        if show:
            print(f"  {run.name:<58}{step_s:>8.2f} s against {run.step_s:>6.2f} s {errors[-1]:>+7.1f}%", flush=True)
    return list(map(abs, errors))


def vtrain_runs(path: Path) -> list[list[Run]]:
    """Returns each model's runs, in the file's order. They are on A100s, with 800 Gbps for each host."""
    by_model = defaultdict(list)
    for row in csv.DictReader(path.read_text().splitlines()):
        size, step_ms = row.pop("Parameters (billion)"), float(row.pop("iteration time (ms)"))
        given = {name: int(value) for name, value in row.items()}
        axes = {axis: given[f"{axis} parallelism"] for axis in ("tensor", "data", "pipeline")}
        keys = {
            "framework": "megatron",
            "model": {
                "model_type": "gpt2",
                "n_embd": given["hidden size"],
                "n_head": given["attention heads"],
                "n_layer": given["# layers"],
                "n_positions": given["sequence length"],
                "vocab_size": 50257,
            },
            "ranks": given["# GPUs"],
            "sequence_length": given["sequence length"],
            "global_batch_size": given["global batch"],
            "microbatch_size": given["micro batch"],
            "parallelism": axes,
            "sharding": "ddp",
            "sequence_parallel": False,
            "recompute": "full",
            "dtypes": dict.fromkeys(("parameters", "gradients", "activations"), "float16"),
            "cluster": {"nic_bandwidth": "100Gbps", "host_bandwidth": "2400Gbps"},
        }
        layout = " x ".join(f"{axis} {ranks}" for axis, ranks in axes.items())
        by_model[size].append(Run(f"{size}B, {layout}, microbatch {given['micro batch']}", keys, step_ms / 1e3))
    return list(by_model.values())


def fine_tuning_runs(name: str, model: object, sequences: int, tokens_per_s: Sequence[int]) -> list[Run]:
    """Returns runs on 16, 32 and 64 H100s over InfiniBand, and then the same over TCP."""
    # A host's bus bandwidth in GB/s is one of its eight cards' in Gbps.
    cards = {"InfiniBand": "392Gbps", "TCP": "3.19Gbps"}
    setups = [(network, ranks) for network in cards for ranks in (16, 32, 64)]
    runs = []
    for (network, ranks), rate in zip(setups, tokens_per_s, strict=True):
        keys = {
            "model": model,
            "ranks": ranks,
            "sequence_length": 2048,
            "microbatch_size": sequences,
            "recompute": "full",
            "loss_chunks": 1,
            "dtypes": {"gradients": "bfloat16"},
            "cluster": {"nic_bandwidth": cards[network]},
        }
        runs.append(Run(f"{name}, {ranks} GPUs, {network}", keys, ranks * sequences * 2048 / rate))
    return runs


def nvidia_runs(name: str, own_keys: dict[str, Any], steps_s: dict[int, float]) -> list[Run]:
    """Returns a series on H100s, whose batch grows with its ranks."""
    keys = {"framework": "megatron", "microbatches": 64, "overlap": ["tensor", "context", "data", "pipeline"]}
    return [Run(f"{name}, {n:,} GPUs", keys | own_keys | {"ranks": n}, step_s) for n, step_s in steps_s.items()]


FINE_TUNING = [
    fine_tuning_runs("Qwen2.5-7B", QWEN_2_5_7B, 2, [131_018, 262_201, 502_991, 4_968, 9_439, 18_710]),
    fine_tuning_runs("Mixtral 8x7B", str(MODELS / "mixtral-8x7b.json"), 1, [22_520, 44_239, 83_583, 398, 774, 1_501]),
]
NVIDIA = [
    nvidia_runs(
        "Llama 3.1 70B",
        {
            "model": str(MODELS / "llama3-70b.json"),
            "sequence_length": 8192,
            "parallelism": {"tensor": 4, "pipeline": 4, "context": 2},
            "stages_per_rank": 5,
        },
        {64: 14.61, 128: 14.70, 256: 14.72, 512: 14.80, 1024: 14.86, 2048: 14.84},
    ),
    nvidia_runs(
        "GPT-3 175B",
        {
            "model": str(MODELS / "gpt3-175b.json"),
            "sequence_length": 2048,
            "parallelism": {"tensor": 4, "pipeline": 8},
            "stages_per_rank": 12,
        },
        {128: 8.31, 256: 8.41, 512: 8.42, 1024: 8.45, 2048: 8.49},
    ),
]


def check_vtrain(targets: Targets, path: Path, show: bool) -> None:
    errors, across_hosts, on_rings = [], [], []
    for first, *others in vtrain_runs(path):
        own = errors_percent([first, *others], show)
        errors += own
        if wide := [run for run in others if run.keys["parallelism"]["tensor"] > RANKS_A_HOST]:
            across_hosts += [error for run, error in zip(others, own) if run in wide]
            on_rings += errors_percent([first, *wide], show, "nccl-ring")
    targets.at_most(f"vTrain, {len(errors)} runs: median error, %", median(errors), 11)
    targets.note("vTrain: worst error, %", max(errors))
    targets.at_most("vTrain, tensor groups across hosts: worst error, %", max(across_hosts), 30)
    targets.note("The same with --wire-model nccl-ring", max(on_rings))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", action="store_true", help="print every run")
    show, targets = parser.parse_args().runs, Targets()
    if path := data_path("measured_steps/vtrain.csv"):
        check_vtrain(targets, path, show)
    for runs in FINE_TUNING:
        errors = errors_percent(runs, show)
        targets.note("The other runs on InfiniBand: worst error, %", max(errors[:2]))
        targets.at_most("The runs on TCP: worst error, %", max(errors[2:]), 10)
    for runs in NVIDIA:
        targets.at_most("The larger runs: worst error, %", max(errors_percent(runs, show)), 3)
    targets.exit()


if __name__ == "__main__":
    main()
