"""Real gloo jobs over the emulated fabric, beside the mock's times. Give `plans` or `examples` to run only those.

It needs a quiet machine on which `spectra emulate` works.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.exchanging_job import COLLECTIVES, COMPUTE_S
from benchmarks.targets import Targets

ROOT = Path(__file__).parent.parent
STEPS = 10
WARM_UP = 4  # two blind steps, and the two planned from them
TIMEOUT_S = 900
NETWORKS = {"circuits": "completion_s", "round-robin": "round_robin_s", "packet": "packet_s"}
# The forwarder was developed on seed 0.
SEEDS = (1, 2)


class Emulated(NamedTuple):
    stdout: str
    steps: list[dict]  # the summary's, after warm-up
    is_held: bool

    def mean(self, key: str) -> float:
        return fmean(step[key] for step in self.steps)

    @property
    def clock_s(self) -> float:
        return fmean(map(float, re.findall(r"took (\S+)", self.stdout)[WARM_UP:]))


def output_of(*words: object) -> str:
    command = [sys.executable, "-m", *map(str, words)]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S, cwd=ROOT)
    if ended.returncode:
        sys.exit(ended.stderr)
    return ended.stdout


def emulate(ranks: int, flags: list[str], *script: object) -> Emulated:
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder) / "run"
        words = ["--out", run, "--switches", 2, *flags, "--nproc-per-node", ranks, *script, "--steps", STEPS]
        stdout = output_of("spectra_torch", "emulate", *words)
        steps = json.loads((run / "summary.json").read_text())["steps"]
        plan = json.loads((run / "plans" / f"step-{STEPS - 1:06d}.json").read_text())
    is_held = all("routes" in phase for phase in plan["phases"])
    return Emulated(stdout, [step for step in steps[WARM_UP:] if not step.get("partial")], is_held)


def against_the_mock(targets: Targets, name: str, run: Emulated) -> None:
    expected_s = COLLECTIVES * COMPUTE_S + run.mean("completion_s")
    targets.note(f"{name}: step, s", run.clock_s)
    targets.at_most("  off compute plus the mock's time, %", 100 * abs(run.clock_s / expected_s - 1), 15)
    targets.note("  over it", run.clock_s / expected_s)
    targets.note("  retransmissions", sum(step["retransmissions"] for step in run.steps))


def plans(targets: Targets) -> None:
    job = "benchmarks/exchanging_job.py"
    for ranks, seed in zip((6, 8), SEEDS):
        planned = emulate(ranks, [], job, "sparse", "--seed", seed)
        against_the_mock(targets, f"{ranks} ranks, sparse, scheduled", planned)
        targets.note("  signal delay, ms", 1e3 * planned.mean("signal_delay_s"))
        blind = emulate(ranks, ["--network", "round-robin"], job, "sparse", "--seed", seed)
        targets.at_least("  round-robin's step over it", blind.clock_s / planned.clock_s, 1.5)
        against_the_mock(targets, f"{ranks} ranks, dense, scheduled", emulate(ranks, [], job, "dense", "--seed", seed))
        held = emulate(ranks, ["--max-hops", "3", "--delay", "500ms"], job, "dense", "--seed", seed)
        against_the_mock(targets, f"{ranks} ranks, dense, held", held)
        targets.at_least("  every phase is held", held.is_held, 1)
        targets.at_least("  share of bytes relayed", held.mean("bytes_relayed") / held.mean("bytes"), 0.1)


def losses(stdout: str) -> list[str]:
    return re.findall(r"loss (\S+)", stdout)


def examples(targets: Targets) -> None:
    for script, ranks, more in (("examples/moe.py", 6, ["--batch", 1024]), ("examples/qwen3_moe.py", 4, [])):
        launch = ["--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", ranks]
        plain = losses(output_of("torch.distributed.run", *launch, script, *more, "--steps", STEPS))
        for network, predicted in NETWORKS.items():
            run = emulate(ranks, ["--network", network], script, *more)
            targets.note(f"{script}, {network}: step, s", run.mean("step_s"))
            targets.note("  measured on the fabric, s", run.mean("measured_s"))
            targets.note("  predicted by the mock, s", run.mean(predicted))
            targets.note("  retransmissions", sum(step["retransmissions"] for step in run.steps))
            same = sum(one == other for one, other in zip(plain, losses(run.stdout)))
            targets.at_least("  losses equal to torchrun's, bit for bit", same, STEPS)


if __name__ == "__main__":
    targets = Targets()
    for part in (plans, examples):
        if sys.argv[1:] in ([], [part.__name__]):
            part(targets)
    targets.exit()
