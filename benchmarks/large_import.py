"""Imports made-up profiler traces of 250 MB and 1 GB: the memory must stay small, and the time grow linearly."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.targets import Targets


def write_trace(path: Path, size: int) -> None:
    """One event in fifty is a collective, which is more than in a real trace."""
    shapes = {"External id": 7, "Input Dims": [[64, 1024, 4096], [4096, 4096], []], "Input type": ["float"] * 3}
    comms = {"Collective name": "allreduce", "dtype": "Float", "In msg nelems": 4096, "Process Group Ranks": "[0, 1]"}
    with path.open("w") as file:
        file.write('{"schemaVersion": 1, "distributedInfo": {"rank": 0, "world_size": 2}, "traceEvents": [{}')
        clock = 0
        while file.tell() < size:
            events = [{"name": f"ProfilerStep#{clock}", "cat": "user_annotation", "ts": clock}]
            for index in range(10_000):
                name, args = ("aten::mm", shapes) if index % 50 else ("record_param_comms", comms)
                clock += 10
                events.append(
                    {"ph": "X", "cat": "cpu_op", "name": name, "tid": 1, "ts": clock + 0.25, "dur": 5.5, "args": args}
                )
            file.write(",\n" + json.dumps(events)[1:-1])
        file.write("]}")


def seconds_and_peak_mb(size: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        write_trace(Path(folder, "trace.json"), size)
        began = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, "-m", "spectra_torch", "import", "trace.json", "--out", "run"], cwd=folder
        )
        _, status, usage = os.wait4(child.pid, 0)
        assert status == 0
        return time.perf_counter() - began, usage.ru_maxrss / 1e3


if __name__ == "__main__":
    targets = Targets()
    (small_s, _), (large_s, peak_mb) = seconds_and_peak_mb(250_000_000), seconds_and_peak_mb(1_000_000_000)
    targets.note("1 GB: seconds", large_s)
    targets.at_most("1 GB: peak MB", peak_mb, 500)
    targets.at_most("seconds per byte at 1 GB / at 250 MB", large_s / small_s / 4, 1.25)
    targets.exit()
