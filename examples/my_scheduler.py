"""A scheduler of your own. Name it in any command, as `--method my_scheduler:greedy`.

Run as a script, this compares it with the paper's algorithm and with ours, on the paper's workloads.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from spectra_torch import Schedule, Slot, paper_bound, paper_workload, schedule


def greedy(demand: np.ndarray, switches: int, delay: float) -> Schedule:
    """Takes the heaviest matching until nothing is left, and gives each to the switch that is free first."""
    left = demand.copy()
    timelines: list[list[Slot]] = [[] for _ in range(switches)]
    while left.any():
        senders, receivers = linear_sum_assignment(left, maximize=True)
        served = left[senders, receivers]
        permutation = np.where(served > 0, receivers, -1)
        first_free = min(timelines, key=lambda slots: sum(delay + slot.duration for slot in slots))
        first_free.append(Slot(float(served.max()), tuple(permutation.tolist())))
        left[senders, receivers] = 0
    return Schedule(tuple(map(tuple, timelines)), delay)


if __name__ == "__main__":
    switches, delay = 4, 0.01
    print("makespan / bound   greedy  spectra     auto")
    for workload in ("benchmark", "gpt", "moe"):
        demand = paper_workload(workload, seed=0)
        bound = paper_bound(demand, switches, delay)
        results = [schedule(demand, switches, delay, method) for method in (greedy, "spectra", "auto")]
        print(f"{workload:<16}" + "".join(f"{result.makespan / bound:>9.3f}" for result in results))
