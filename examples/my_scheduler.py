"""A scheduling idea of your own: compares it with ours on a matrix of bytes, and writes its plan."""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

import spectra_torch
from spectra_torch import Schedule, Slot

SWITCHES, BANDWIDTH_BPS, DELAY_S = 4, 400e9, 10e-6


def my_schedule(demand_s: np.ndarray, switches: int, delay_s: float) -> Schedule:
    """Takes the heaviest matching until nothing is left, and gives each to the switch that is free first."""
    left_s = demand_s.copy()
    timelines: list[list[Slot]] = [[] for _ in range(switches)]
    while left_s.any():
        senders, receivers = linear_sum_assignment(left_s, maximize=True)
        served_s = left_s[senders, receivers]
        permutation = np.where(served_s > 0, receivers, -1)
        first_free = min(timelines, key=lambda slots: sum(delay_s + slot.duration for slot in slots))
        first_free.append(Slot(float(served_s.max()), tuple(permutation.tolist())))
        left_s[senders, receivers] = 0
    return Schedule(tuple(map(tuple, timelines)), delay_s)


def on_the_clock(slots: tuple[Slot, ...]) -> list[dict]:
    """A plan's first circuits go up before the step, so its first slot starts at 0."""
    return [
        {
            "start_s": sum(DELAY_S + earlier.duration for earlier in slots[:index]),
            "duration_s": slot.duration,
            "permutation": [None if receiver < 0 else receiver for receiver in slot.permutation],
        }
        for index, slot in enumerate(slots)
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrix", type=Path, help="a .npy file of bytes, from `spectra demand --step N --out`")
    parser.add_argument("plan", type=Path, help="the JSON file to write")
    arguments = parser.parse_args()
    demand_s = np.load(arguments.matrix) * 8 / BANDWIDTH_BPS

    mine = my_schedule(demand_s, SWITCHES, DELAY_S)
    makespans_s = {"mine": mine.makespan}
    for method in ("spectra", "auto"):
        makespans_s[method] = spectra_torch.schedule(demand_s, SWITCHES, DELAY_S, method).makespan
    bound_s = spectra_torch.lower_bound(demand_s, SWITCHES, DELAY_S)
    for name, makespan_s in makespans_s.items():
        print(f"{name:<8}{makespan_s * 1e3:>7.1f} ms   {makespan_s / bound_s:.3f} times the lower bound")

    plan = {
        "format": 1,
        "step": 0,
        "based_on_step": 0,
        "racks": [f"r{rack}" for rack in range(len(demand_s))],
        "port_bandwidth_bps": BANDWIDTH_BPS,
        "reconfiguration_delay_s": DELAY_S,
        "phases": [{"switches": [on_the_clock(slots) for slots in mine.switches]}],
    }
    arguments.plan.write_text(json.dumps(plan))
