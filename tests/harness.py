"""Ways to run the product as a user does, and to make small runs without a job."""

import atexit
import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import pytest

from spectra_torch.records.trace import TraceWriter, encode_line
from spectra_torch.records.transfers import TRACE_FORMAT, Group, RankHeader, RankStep, index_calls, pack_ranks
from spectra_torch.runs.messages import CONTROLLER_MODULE

ROOT = Path(__file__).parent.parent
JOBS = ROOT / "tests" / "jobs"
EXAMPLES = ROOT / "examples"
SPECTRA = [sys.executable, "-m", "spectra_torch"]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run"]
# Ends a hung job. A round figure below pytest's own timeout, so that the job's processes are still cleaned up.
JOB_TIMEOUT_S = int(os.environ.get("SPECTRA_TEST_TIMEOUT", 240))


def public_data(relative):
    path = Path(os.environ.get("SPECTRA_TEST_DATA", ROOT.parent / "shared" / "data")) / relative
    if not path.exists():
        pytest.skip(f"public data is absent: set SPECTRA_TEST_DATA to a folder with {relative}")
    return path


def free_port():
    """Below the ports that Linux hands to outgoing connections, one of which could take it before the job binds it."""
    while True:
        port = secrets.choice(range(10_000, 32_768))  # not `random`, which tests seed alike
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def start_cold(command, env=None, **options):
    """Starts a command just as a user would, so each of its processes imports what it needs."""
    # torch looks up its own address by DNS, and an unanswered look-up would stall a job for 5 s.
    quick = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "RES_OPTIONS": "timeout:1 attempts:1"}
    environment = {**os.environ, **quick, **(env or {})}
    # Jobs in other folders need leaving.py and sitecustomize.py. JOBS goes last, to hide nothing of a test's own.
    given_path = environment.get("PYTHONPATH")
    environment["PYTHONPATH"] = f"{given_path}{os.pathsep}{JOBS}" if given_path else str(JOBS)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([str(word) for word in command], env=environment, **pipes, **options)


@cache
def fork_server():
    """Returns the socket of this process's fork server, which starts at the first call."""
    if not find_spec("torch"):
        pytest.skip("torch is not installed")
    folder = tempfile.TemporaryDirectory()
    path = f"{folder.name}/socket"
    # Every optimizer imports torch._dynamo. The launcher knows a controller by the module in its command line.
    modules = ["torch._dynamo", "torch.distributed.launcher.api", CONTROLLER_MODULE]
    command = [sys.executable, JOBS / "fork_server.py", path, *modules]
    server = start_cold(command, stdin=subprocess.PIPE, start_new_session=True)
    atexit.register(folder.cleanup)
    atexit.register(finish, server)
    assert server.stdout.readline() == "ready\n", finish(server, None).stderr
    return path


def start(command, env=None, **options):
    """Starts a command whose Python processes, a job's ranks and controller among them, run in the fork server."""
    return start_cold(command, {"TEST_FORK_SERVER": fork_server(), **(env or {})}, **options)


def finish(process, status=0, timeout_s=JOB_TIMEOUT_S):
    """Waits for a process of ours. If it hangs, it and its descendants are ended."""
    try:
        stdout, stderr = process.communicate(timeout=timeout_s)
    except BaseException:
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        raise
    assert status is None or process.returncode == status, stdout[-2000:] + stderr[-6000:]
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def on_ranks(count):
    return ["--nproc-per-node", count, "--master-addr", "127.0.0.1", "--master-port", free_port()]


def spectra_run(out, *words, ranks=2, status=0, **options):
    return finish(start([*SPECTRA, "run", "--out", out, *on_ranks(ranks), *words], **options), status)


def torchrun(*words, ranks=2, status=0, **options):
    return finish(start([*TORCHRUN, *on_ranks(ranks), *words], **options), status)


def losses(result):
    found = [line for line in result.stdout.splitlines() if " loss " in line]
    assert found, result.stdout
    return found


def warnings(result):
    """Our lines on stderr, less the summary's title and the notice about the default topology."""
    lines = [line for line in result.stderr.splitlines() if line.startswith("spectra: ")]
    routine = ("no topology is set", " ranks in ", " rank in ", "traces are in", "traces of")
    return [line for line in lines if not any(words in line for words in routine)]


def summary(run):
    return json.loads((run / "summary.json").read_text())


def plans(run):
    return {path.name: json.loads(path.read_text()) for path in sorted((run / "plans").iterdir())}


def pairs(n, sent):
    matrix = np.zeros((n, n))
    for (sender, receiver), size in sent.items():
        matrix[sender, receiver] += size
    return matrix


def group(ranks, backend="nccl", name="0"):
    return Group(name, pack_ranks(list(ranks)), backend)


def write_run(path, steps, hosts=None, env=None):
    """`steps[step][rank]` is a list of calls: (op, group, bytes, peer, splits)."""
    world_size = len(steps[0])
    for rank in range(world_size):
        host = hosts[rank] if hosts else "host"
        variables = env[rank] if env else {}
        writer = TraceWriter(path / "trace", RankHeader(TRACE_FORMAT, rank, world_size, host, env=variables))
        for number, calls in enumerate(steps):
            writer.append(encode_line(RankStep(number, *index_calls(calls[rank]))))
        writer.close()
    return path


def exchange(matrix):
    """The step in which each rank sends its row of `matrix` in one all-to-all."""
    world = group(range(len(matrix)))
    return [[("all_to_all", world, sum(row), None, tuple(row))] for row in np.asarray(matrix).tolist()]


def rounds_of(*matrices):
    """One step, in which each matrix is an all-to-all."""
    return [[call for calls in own for call in calls] for own in zip(*map(exchange, matrices))]


def with_keys(run, keys_of_step):
    """Adds `keys_of_step(number)` to every line of the run's traces."""
    for path in (run / "trace").iterdir():
        header, *lines = map(json.loads, path.read_text().splitlines())
        lines = [header, *(line | keys_of_step(line["step"]) for line in lines)]
        path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return run
