"""A workload that the paper lacks."""

import numpy as np
from numpy.random import Generator

from spectra_torch.arrays import Floats
from spectra_torch.scheduling.workloads import normalised


def heavy(rng: Generator, n: int = 64) -> Floats:
    """Returns demand on a quarter of the pairs, with heavy-tailed sizes."""
    present = rng.random((n, n)) < 0.25
    demand = np.where(present, rng.lognormal(0, 1.5, (n, n)), 0.0)
    np.fill_diagonal(demand, 0.0)
    return normalised(demand)
