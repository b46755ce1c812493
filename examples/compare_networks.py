"""Sets runs of `spectra emulate` side by side, from their summaries."""

import argparse
import json
from pathlib import Path

# Which of a step's figures is the mock's time for each network.
PREDICTED = {"circuits": "completion_s", "round-robin": "round_robin_s", "packet": "packet_s"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    runs = parser.parse_args().runs
    print(f"{'network':<12}{'whole step':>12}{'on the fabric':>15}{'by the mock':>13}")
    for run in runs:
        summary = json.loads((run / "summary.json").read_text())
        network, mean = summary["network"], summary["totals"]["mean"]
        print(f"{network:<12}{mean['step_s']:>10.2f} s{mean['measured_s']:>13.2f} s{mean[PREDICTED[network]]:>11.2f} s")
