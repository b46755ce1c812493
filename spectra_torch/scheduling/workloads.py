"""Seeded models of demand, each scaled so that its heaviest row or column sums to about 1."""

import numpy as np
from numpy.random import Generator

from spectra_torch.arrays import Floats

# The numbers in this file define the workloads: changing one changes every published figure.
NOISE = 0.003  # the standard deviation of what is added to each positive entry
# Rounds of scaling rows and columns in turn, towards sums of 1. A round figure, not tuned.
_BALANCING_ROUNDS = 200


def normalised(demand: Floats) -> Floats:
    """`demand` [n, n], scaled so that its heaviest line sums to 1."""
    return demand / max(demand.sum(axis=0).max(), demand.sum(axis=1).max())


def doubly_stochastic(demand: Floats) -> Floats:
    """`demand` [n, n], with its rows and columns scaled towards sums of 1."""
    for _ in range(_BALANCING_ROUNDS):
        demand = demand / demand.sum(axis=1, keepdims=True)
        demand = demand / demand.sum(axis=0, keepdims=True)
    return demand


def with_noise(demand: Floats, rng: Generator, deviation: float) -> Floats:
    """`demand` [n, n] with Gaussian noise on its positive entries, cut off at 0."""
    noise = rng.normal(0, deviation, demand.shape)
    return np.maximum(demand + np.where(demand > 0, noise, 0.0), 0)


def benchmark(rng: Generator, n: int = 100, flows: int = 16, noise: float = NOISE) -> Floats:
    """The field's standard: a quarter of the random permutations share 0.7, and the rest 0.3."""
    large = max(flows // 4, 1)
    demand = np.zeros((n, n))
    for flow in range(flows):
        share = 0.7 / large if flow < large else 0.3 / (flows - large)
        demand[np.arange(n), rng.permutation(n)] += share
    return with_noise(demand, rng, noise)


def gpt(rng: Generator, noise: float = NOISE) -> Floats:
    """32 ranks as 4 pipeline stages x 2 replicas x 4 tensor shards, made doubly stochastic."""
    grid = np.arange(32).reshape(4, 2, 4)  # [stage, replica, shard]
    demand = np.zeros((32, 32))
    demand[grid, np.roll(grid, -1, axis=2)] = 0.7  # to the next shard
    demand[grid, np.roll(grid, -1, axis=1)] = 0.2  # to the other replica
    demand[grid[:-1], grid[1:]] = demand[grid[1:], grid[:-1]] = 0.05  # between neighbouring stages
    demand[grid[0], grid[-1]] = demand[grid[-1], grid[0]] = 0.03  # between the first stage and the last
    return with_noise(doubly_stochastic(demand), rng, noise)


def moe(rng: Generator, n: int = 64, noise: float = 0.0) -> Floats:
    """Each sender routes 32,768 tokens by a popularity that all share, and a taste of its own."""
    taste = rng.lognormal(0, 0.25, n) * rng.lognormal(0, 0.1, (n, n))
    tokens = rng.multinomial(32_768, taste / taste.sum(axis=1, keepdims=True))
    return with_noise(normalised(tokens * (1 - np.eye(n))), rng, noise)


def heavy(rng: Generator, n: int = 64) -> Floats:
    """A quarter of the pairs, with heavy-tailed sizes."""
    present = rng.random((n, n)) < 0.25
    demand = np.where(present, rng.lognormal(0, 1.5, (n, n)), 0.0)
    np.fill_diagonal(demand, 0.0)
    return normalised(demand)
