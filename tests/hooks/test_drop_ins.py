import csv
import json
import os
import sys
from pathlib import Path

import pytest

from tests.harness import JOBS, ROOT, finish, free_port, losses, start, start_cold, summary, torchrun, warnings

HOOKS = ROOT / "hooks"
HOOK_JOBS = Path(__file__).parent / "jobs"


def whole_steps(run):
    return [step for step in summary(run)["steps"] if not step.get("partial")]


@pytest.fixture
def callbacks_only(tmp_path):
    for path in HOOKS.glob("spectra_*.py"):
        (tmp_path / path.name).write_text(path.read_text())
    return {"PYTHONPATH": str(tmp_path)}


@pytest.mark.slow
@pytest.mark.parametrize(("store", "workers"), [("tcp", "spawn"), ("file", "fork")])
def test_sitecustomize_attaches_ranks_alone(tmp_path, store, workers):
    init_method = f"tcp://127.0.0.1:{free_port()}" if store == "tcp" else f"file://{tmp_path}/store"
    env = {"PYTHONPATH": str(HOOKS), "SPECTRA_OUT": str(tmp_path / "run")}
    result = finish(start_cold([sys.executable, JOBS / "spawned.py", init_method, workers], env))
    assert "launcher attached: False" in result.stdout
    assert workers == "fork" or "worker attached: False" in result.stdout
    assert [step["bytes"] for step in summary(tmp_path / "run")["steps"]] == [400] * 4
    assert not list((tmp_path / "run").glob("attempt-*"))
    assert warnings(result) == []
    assert "TCPStore" not in result.stderr


def test_slurm_template_launches_a_job(tmp_path):
    for name, body in {"scontrol": "echo 127.0.0.1", "srun": 'echo "cpus $SRUN_CPUS_PER_TASK"; exec "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "a b.yaml").write_text("topology: {slurm_addr: true}")
    env = {
        "PATH": os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "SLURM_CPUS_PER_TASK": "64",
        "SLURM_JOB_ID": "77",
        "SLURM_JOB_NODELIST": "n1",
        "SLURM_JOB_NUM_NODES": "1",
        "SLURM_TOPOLOGY_ADDR": "top.leaf3.n1",
        "SLURM_TOPOLOGY_ADDR_PATTERN": "switch.switch.node",
        "SPECTRA_CONFIG": "a b.yaml",
        "RANKS_PER_HOST": "1",
        "RDZV_PORT": str(free_port()),
    }
    command = ["bash", HOOKS / "train.sbatch", ROOT / "examples/ddp.py", "--steps", 3]
    assert "cpus 64" in finish(start(command, env, cwd=tmp_path)).stdout
    assert "\n#SBATCH --cpus-per-task=" in (HOOKS / "train.sbatch").read_text()
    assert summary(tmp_path / "runs" / "77-0")["racks"] == ["leaf3"]


@pytest.mark.slow
def test_hugging_face_callback(tmp_path, callbacks_only):
    ours = torchrun(HOOK_JOBS / "hf_trainer.py", tmp_path / "run", env=callbacks_only)
    assert losses(ours) == losses(torchrun(HOOK_JOBS / "hf_trainer.py"))
    steps = whole_steps(tmp_path / "run")
    assert len(steps) == 6
    logged = [line for line in ours.stdout.splitlines() if line.startswith("logged")]
    last = json.loads(logged[-1].removeprefix("logged "))
    assert last["spectra/completion_s"] == steps[int(last["spectra/step"])]["completion_s"] > 0


@pytest.mark.slow
def test_lightning_callback(tmp_path, callbacks_only):
    torchrun(HOOK_JOBS / "lightning_trainer.py", tmp_path, env=callbacks_only)
    steps = whole_steps(tmp_path / "run")
    assert len(steps) == 6
    with (tmp_path / "logs/version_0/metrics.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert float(last["spectra/bytes"]) == steps[int(float(last["spectra/step"]))]["bytes"] >= 2 * 4040


@pytest.mark.trainers
@pytest.mark.parametrize(
    "command",
    [
        "deepspeed --num_gpus 2 --master_addr 127.0.0.1 --master_port {port} deepspeed_moe.py",
        "accelerate launch --multi_gpu --num_processes 2 --main_process_port {port} accelerated.py",
    ],
)
def test_other_launchers_give_the_same_loss_and_a_step_per_iteration(tmp_path, command):
    def launch(**env):
        return finish(
            start_cold(command.format(port=free_port()).split(), {"DS_ACCELERATOR": "cpu", **env}, cwd=HOOK_JOBS)
        )

    ours = launch(PYTHONPATH=str(HOOKS), SPECTRA_OUT=str(tmp_path))
    assert losses(ours) == losses(launch())
    assert len(whole_steps(tmp_path)) == 5
    assert all(step["bytes"] > 0 for step in whole_steps(tmp_path))
    assert warnings(ours) == []
