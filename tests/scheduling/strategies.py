import numpy as np
from hypothesis import strategies as st
from scipy.linalg import block_diag


def _shaped(kind, n, rng):
    present = rng.random((n, n)) < rng.uniform(0.1, 1)
    if kind == "ties":
        return rng.integers(0, 3, (n, n)).astype(float)
    if kind == "wide":
        return present * 10 ** rng.uniform(-12, 12, (n, n))
    if kind == "blocks":
        return block_diag(rng.random((n // 2 + 1,) * 2), 100 * rng.random((n - n // 2,) * 2))
    if kind == "idle racks":
        busy = rng.random(n) < 0.6
        return rng.random((n, n)) * np.outer(busy, busy)
    if kind == "hot column":
        return rng.random((n, n)) * (np.arange(n) == 0)
    return present * rng.lognormal(0, 1, (n, n))


KINDS = ["ties", "wide", "blocks", "idle racks", "hot column", "sparse"]
generators = st.integers(0, 2**32).map(np.random.default_rng)
demands = st.builds(_shaped, st.sampled_from(KINDS), st.integers(1, 9), generators)
switch_counts = st.sampled_from([1, 2, 3, 4, 8, 13])
delays = st.sampled_from([0.0, 1e-9, 0.01, 0.3, 1e6])


def degree(demand):
    return max(np.count_nonzero(demand, axis=axis).max() for axis in (0, 1))
