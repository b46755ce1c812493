"""What circuits add to a step of each shipped job, on several fabrics. It prints the README's table.

A figure is marked = where a blind round-robin on the same switches would do about as well.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import yaml

from spectra_torch.units import format_seconds

JOBS = Path(__file__).parents[1] / "configs" / "jobs"
NAMES = {
    "llama3-8b": "Llama 3 8B",
    "llama3-70b": "Llama 3 70B",
    "llama3-405b": "Llama 3 405B",
    "gpt3-175b": "GPT-3 175B",
    "gpt-3b": "GPT-3B",
    "mixtral-8x7b": "Mixtral 8x7B",
    "qwen2-57b": "Qwen2-57B",
    "qwen3-235b": "Qwen3-235B",
    "deepseek-v3": "DeepSeek-V3",
}
SWITCHES = 4
GBPS_A_RANK = 400  # a rack's ports together are as fast as its ranks' own network cards
FABRICS = {
    "Fast, 10 µs": ["--delay", "10us"],
    "MEMS, 15 ms": ["--delay", "15ms"],
    "MEMS with relaying": ["--delay", "15ms", "--max-hops", "3"],
    "The same, with NCCL's ring": ["--delay", "15ms", "--max-hops", "3", "--wire-model", "nccl-ring"],
}
ROUND_ROBIN_MARGIN = 1.25  # as in a summary


def spectra(*words: object) -> str:
    command = [sys.executable, "-m", "spectra_torch", *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def share_of_step(added_s: float, result: dict[str, Any]) -> str:
    percent = 100 * max(added_s, 0) / result["step_s"]
    return "<0.1%" if percent < 0.1 else f"{percent:.1f}%" if percent < 10 else f"{percent:,.0f}%"


def cell(result: dict[str, Any]) -> str:
    does_as_well = result["round_robin_in_order_s"] <= ROUND_ROBIN_MARGIN * result["completion_s"]
    return share_of_step(result["added_s"], result) + (" =" if does_as_well else "")


def row(path: Path, run: Path) -> list[str]:
    job = yaml.safe_load(path.read_text())
    spectra("import", path, "--out", run)
    port = f"{GBPS_A_RANK * job['ranks_per_rack'] / SWITCHES:g}Gbps"
    shared = ["--window", "collective", "--switches", SWITCHES, "--bandwidth", port, "--json"]
    results = [json.loads(spectra("sweep", run, *shared, *flags))["results"][0] for flags in FABRICS.values()]
    first = results[0]
    times = (format_seconds(first[key]) for key in ("step_s", "packet_in_order_s"))
    blind = share_of_step(first["round_robin_in_order_s"] - first["packet_in_order_s"], first)
    return [NAMES[path.stem], f"{job['ranks']:,} / {first['racks']}", *times, *map(cell, results), blind]


if __name__ == "__main__":
    header = ["Job", "Ranks / racks", "Compute", "Packet network", *FABRICS, "Fast, unplanned"]
    print(f"| {' | '.join(header)} |\n|---{'|--:' * (len(header) - 1)}|")
    with tempfile.TemporaryDirectory() as folder:
        for path in sorted(JOBS.glob("*.yaml"), key=lambda path: list(NAMES).index(path.stem)):
            print(f"| {' | '.join(row(path, Path(folder, path.stem)))} |", flush=True)
