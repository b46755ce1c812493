"""Made-up demand on six racks."""

import numpy as np

BASE = np.random.default_rng(0).uniform(50, 100, (6, 6)) * (1 - np.eye(6))


def shift(by, n=6):
    return np.roll(np.eye(n), by, axis=1)


def noisy(steps, phases=1, deviation=0.05, seed=0):
    return BASE * np.random.default_rng(seed).normal(1, deviation, (steps, phases, 6, 6))
