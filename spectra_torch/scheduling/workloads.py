"""The paper's workloads as seeded models of demand, each scaled so that its heaviest row or column sums to about 1."""

from collections.abc import Callable
from inspect import signature
from numbers import Integral, Real

import numpy as np
from numpy.random import Generator

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError, suggest
from spectra_torch.scheduling.limits import check_size

# The numbers in this file define the workloads: changing one changes every published figure.
NOISE = 0.003  # the standard deviation of what is added to each positive entry
# Rounds of scaling rows and columns in turn, towards sums of 1. A round figure, not tuned.
_BALANCING_ROUNDS = 200


def normalised(demand: Floats) -> Floats:
    """Returns `demand` [n, n], scaled so that its heaviest line sums to 1."""
    return demand / max(demand.sum(axis=0).max(), demand.sum(axis=1).max())


def doubly_stochastic(demand: Floats) -> Floats:
    """Returns `demand` [n, n], with its rows and columns scaled towards sums of 1."""
    for _ in range(_BALANCING_ROUNDS):
        demand = demand / demand.sum(axis=1, keepdims=True)
        demand = demand / demand.sum(axis=0, keepdims=True)
    return demand


def with_noise(demand: Floats, rng: Generator, deviation: float) -> Floats:
    """Returns `demand` [n, n] with Gaussian noise on its positive entries, cut off at 0."""
    noise = rng.normal(0, deviation, demand.shape)
    return np.maximum(demand + np.where(demand > 0, noise, 0.0), 0)


def benchmark(rng: Generator, n: int = 100, flows: int = 16, noise: float = NOISE) -> Floats:
    """Returns a sum of random permutations, of which a quarter share 0.7, and the rest 0.3."""
    large = max(flows // 4, 1)
    demand = np.zeros((n, n))
    for flow in range(flows):
        share = 0.7 / large if flow < large else 0.3 / (flows - large)
        demand[np.arange(n), rng.permutation(n)] += share
    return with_noise(demand, rng, noise)


def gpt(rng: Generator, noise: float = NOISE) -> Floats:
    """Returns the traffic of 32 ranks as 4 pipeline stages x 2 replicas x 4 tensor shards, made doubly stochastic."""
    grid = np.arange(32).reshape(4, 2, 4)  # [stage, replica, shard]
    demand = np.zeros((32, 32))
    demand[grid, np.roll(grid, -1, axis=2)] = 0.7  # to the next shard
    demand[grid, np.roll(grid, -1, axis=1)] = 0.2  # to the other replica
    demand[grid[:-1], grid[1:]] = demand[grid[1:], grid[:-1]] = 0.05  # between neighbouring stages
    demand[grid[0], grid[-1]] = demand[grid[-1], grid[0]] = 0.03  # between the first stage and the last
    return with_noise(doubly_stochastic(demand), rng, noise)


def moe(rng: Generator, n: int = 64, noise: float = 0.0) -> Floats:
    """Returns where each sender routes 32,768 tokens, by a popularity that all share and a taste of its own."""
    taste = rng.lognormal(0, 0.25, n) * rng.lognormal(0, 0.1, (n, n))
    tokens = rng.multinomial(32_768, taste / taste.sum(axis=1, keepdims=True))
    return with_noise(normalised(tokens * (1 - np.eye(n))), rng, noise)


_MODELS: dict[str, Callable[..., Floats]] = {"benchmark": benchmark, "gpt": gpt, "moe": moe}


def paper_workload(
    name: str, seed: int = 0, *, n: int | None = None, flows: int | None = None, noise: float | None = None
) -> Floats:
    """Returns a demand [n, n] of one of the paper's three workloads. Its heaviest row or column sums to about 1.

    Args:
        name: "benchmark" is the field's standard sum of random permutations. "gpt" and "moe" are our models of the
            paper's two training jobs, whose own matrices are not public.
        seed: The same seed gives the same matrix.
        n: The number of ports: by default 100 for "benchmark" and 64 for "moe". "gpt" always has 32.
        flows: For "benchmark" only. The number of permutations, by default 16.
        noise: The standard deviation of what is added to each positive entry: by default 0.003, and 0 for "moe".

    Raises:
        InputError: An argument is not as described, or the workload does not take it.
    """
    if name not in _MODELS:
        raise InputError(f"unknown workload {name!r}: {suggest(str(name), _MODELS)}")
    given = {key: value for key, value in {"n": n, "flows": flows, "noise": noise}.items() if value is not None}
    for key in given:
        if key not in signature(_MODELS[name]).parameters:
            raise InputError(f"the workload {name!r} takes no {key}")
    for key, count, least in (("seed", seed, 0), ("n", n, 2), ("flows", flows, 2)):
        if count is not None and not (isinstance(count, Integral) and count >= least):
            raise InputError(f"{key} must be a whole number from {least} up, not {count!r}")
    if noise is not None and not (isinstance(noise, Real) and 0 <= float(noise) < np.inf):
        raise InputError(f"noise must be a finite number that is not negative, not {noise!r}")
    if n is not None:
        check_size(n)
    return _MODELS[name](np.random.default_rng(seed), **given)
