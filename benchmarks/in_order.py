"""The cost of playing a step in order at real size, and real routing in order beside its floor.

Name the parts to run (size, live, routing), or none for all. `live` needs the 1,024-rank run `jobs/llama3_70b.tar.xz`
in SPECTRA_TEST_DATA, and a git clone, from which it takes the release that it compares with.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from benchmarks.routing import data_path, replay_series, routing_rounds
from benchmarks.scale import TENSOR, rig_for
from benchmarks.targets import Targets
from spectra_torch import lower_bound
from spectra_torch.config.loading import load_config
from spectra_torch.demand.traces import Traces
from spectra_torch.records.trace import TraceWriter, encode_line
from spectra_torch.records.transfers import (
    TRACE_FORMAT,
    Call,
    Group,
    RankHeader,
    RankStep,
    index_calls,
    pack_ranks,
)

RELEASE = "11f6450"
RANKS, STAGES, EXPERTS = 2048, 4, 8
# Measured from a small parent, since a child's peak memory starts at its parent's size.
METER = """
import os, sys
child = os.spawnv(os.P_NOWAIT, sys.executable, [sys.executable, *sys.argv[1:]])
_, status, usage = os.wait4(child, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3)
sys.exit(bool(status))
"""


class Cost(NamedTuple):
    cpu_s: float
    peak_mb: float


def cost_of_replay(run: Path, *flags: str, code: Path | None = None) -> Cost:
    return cost_of("replay", run, "--window", "collective", *flags, code=code)


def cost_of(*words: str | Path, code: Path | None = None) -> Cost:
    """Of the whole command, with its start-up. `code` is another copy of the package."""
    command = [sys.executable, "-c", METER, "-m", "spectra_torch", *words]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.run(command, cwd=code, env=env, check=True, capture_output=True, text=True).stdout
    return Cost(*map(float, output.splitlines()[-1].split()))


def calls_of(rank: int, count: int, routing: list[list[int]]) -> list[Call]:
    """Microbatches pass down a pipeline. Each layer has FSDP, tensor parallelism and an uneven all-to-all."""
    per_stage = RANKS // STAGES

    def group(span: int, stride: int) -> Group:
        first = rank // span * span + rank % stride
        return Group(f"{span}/{first}", pack_ranks(range(first, first + span - stride + 1, stride)), "nccl")

    tensor, experts, data, pipeline = (
        group(TENSOR, 1),
        group(TENSOR * EXPERTS, TENSOR),
        group(per_stage, TENSOR),
        group(RANKS, per_stage),
    )
    calls: list[Call] = []
    for _ in range(count // 50):
        if rank >= per_stage:
            calls.append(("recv", pipeline, 16_777_216, rank - per_stage, None))
        for splits in routing:
            calls += [("all_gather", data, 213_942_272, None, None)]
            calls += [
                ("all_gather", tensor, 134_217_728, None, None),
                ("reduce_scatter", tensor, 134_217_728, None, None),
            ] * 2
            calls += [("all_to_all", experts, sum(splits), None, tuple(splits))]
        if rank < RANKS - per_stage:
            calls.append(("send", pipeline, 16_777_216, rank + per_stage, None))
    return calls


def write_step(run: Path, calls: int) -> None:
    rng = np.random.default_rng(0)
    for rank in range(RANKS):
        routing = rng.normal(8e6, 1e6, (8, EXPERTS)).astype(int).tolist()
        writer = TraceWriter(run / "trace", RankHeader(TRACE_FORMAT, rank, RANKS, f"host{rank // TENSOR}"))
        writer.append(encode_line(RankStep(0, *index_calls(calls_of(rank, calls, routing)))))
        writer.close()


def json_loads_s(run: Path) -> float:
    total_s = 0.0
    for path in (run / "trace").iterdir():
        lines = path.read_bytes().splitlines()
        began = time.process_time()
        for line in lines:
            json.loads(line)
        total_s += time.process_time() - began
    return total_s


def size(targets: Targets) -> None:
    costs = {}
    for calls in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            write_step(Path(folder), calls)
            costs[calls] = cost_of_replay(Path(folder), "--ranks-per-rack", "32")
            if calls == 1000:
                parse_s = json_loads_s(Path(folder))
    name = f"2,048 ranks x 1,000 calls ({costs[1000].cpu_s:.2g} s)"
    targets.at_most(f"{name}: CPU / json.loads", costs[1000].cpu_s / parse_s, 5)
    targets.at_most(f"{name}: peak MB", costs[1000].peak_mb, 600)
    targets.at_most("ten times the calls: CPU, times as much", costs[10_000].cpu_s / costs[1000].cpu_s, 12)


def live(targets: Targets) -> None:
    archive = data_path("jobs/llama3_70b.tar.xz")
    if archive is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        run, release = Path(folder, "llama3_70b"), Path(folder, "release")
        release.mkdir()
        source = subprocess.run(
            ["git", "archive", RELEASE], cwd=Path(__file__).parents[1], check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", release], input=source.stdout, check=True)
        cost_of_replay(release / "tests/fixtures/format-1", code=release)  # compiles its kernels
        release_s = min(cost_of_replay(run, "--ranks-per-rack", "32", code=release).cpu_s for _ in range(2))

        traces = Traces(run / "trace")
        records = [msgspec.json.decode(path.read_bytes().splitlines()[1], type=RankStep) for path in traces.paths]
        with rig_for(len(records), load_config(None, {"ranks_per_rack": 32, "window": "collective"})) as rig:
            costs_s = []
            for step in range(6):
                before_s = sum(rig.controller.cpu_times()[:2])
                rig.step([msgspec.structs.replace(record, step=step) for record in records])
                costs_s.append(sum(rig.controller.cpu_times()[:2]) - before_s)
    targets.note("Llama 3 70B: the release's replay, CPU s", release_s)
    targets.at_most(
        f"the controller's median step ({np.median(costs_s):.2g} s) / that", np.median(costs_s) / release_s, 0.2
    )
    targets.at_most(f"its slowest ({max(costs_s):.2g} s) / that", max(costs_s) / release_s, 0.2)


def routing(targets: Targets) -> None:
    series = routing_rounds()
    if series is None:
        return
    series = series[90:100]
    for switches in (4, 8):
        for delay_s in (1e-5, 1e-4, 1e-3, 15e-3, 25e-3):
            got = replay_series(series, {"switches": switches, "delay": f"{delay_s}s", "window": "collective"})
            allowed_s = [sum(lower_bound(each * 8 / 400e9, switches, delay_s) for each in step) for step in series[2:]]
            name = f"{switches} switches, δ = {delay_s:g} s"
            targets.at_most(f"{name}: hindsight / (floor + a δ a round)", np.max(got["hindsight_s"] / allowed_s), 1.1)
            for key in ("completion_s", "round_robin_s", "as_one_sum_s"):
                targets.note(f"{name}: {key} / packet_s", got[key].sum() / got["packet_s"].sum())


if __name__ == "__main__":
    results = Targets()
    for measure in (size, live, routing):
        if measure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            measure(results)
    results.exit()
