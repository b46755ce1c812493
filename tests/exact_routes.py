"""The best table of shares for a held phase, by HiGHS over every path. It shares no code with the product's solver."""

from collections import Counter
from itertools import pairwise

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from spectra_torch.arrays import Floats
from spectra_torch.plan.format import Phase


def best_table_time(
    phase: Phase, rounds: Floats, max_hops: int, bytes_per_s: float, packet_bytes_per_s: float
) -> float:
    """The least sum of the times of `rounds`, which is bytes [round, n, n], on the phase's circuits."""
    n = rounds.shape[-1]
    circuits = Counter((a, b) for (slot,) in phase.switches for a, b in enumerate(slot.permutation) if b is not None)
    rates = {link: count * bytes_per_s for link, count in circuits.items()}
    paths, newest = [], [(rack,) for rack in range(n)]
    for _ in range(max_hops):
        newest = [(*path, b) for path in newest for a, b in circuits if a == path[-1] and b not in path]
        paths += newest
    pairs = {pair: index for index, pair in enumerate(map(tuple, np.argwhere(rounds.any(axis=0)).tolist()))}
    ways = [((path[0], path[-1]), list(pairwise(path))) for path in paths if (path[0], path[-1]) in pairs]
    if packet_bytes_per_s:
        rates |= {(side, rack): packet_bytes_per_s for side in ("out", "in") for rack in range(n)}
        ways += [((a, b), [("out", a), ("in", b)]) for a, b in pairs]

    # The variables are each way's share and then each round's time, in ms. There is a row for each round and link.
    row_of = {link: row for row, link in enumerate(rates)}
    entries = [
        (index * len(rates) + row_of[link], way, 1e3 * matrix[pair] / rates[link])
        for index, matrix in enumerate(rounds)
        for way, (pair, links) in enumerate(ways)
        for link in links
    ]
    entries += [(row, len(ways) + row // len(rates), -1) for row in range(len(rounds) * len(rates))]
    rows, columns, values = zip(*entries)
    loads = coo_array((values, (rows, columns)))
    places = [pairs[pair] for pair, _ in ways], range(len(ways))
    wholes = coo_array((np.ones(len(ways)), places), shape=(len(pairs), loads.shape[1]))
    objective = np.concatenate([np.zeros(len(ways)), np.ones(len(rounds))])
    return linprog(objective, loads, np.zeros(loads.shape[0]), wholes, np.ones(len(pairs))).fun / 1e3
