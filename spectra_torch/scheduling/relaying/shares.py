"""Finds the one table of path shares that minimises the sum of the rounds' times.

A round lasts as long as its busiest link. That maximum is softened into prices on the links, and each pair in turn
moves traffic from its dearer paths to its cheapest by a Newton step, as in traffic assignment. The maximum is then
made sharper, stage by stage. benchmarks/relaying.py compares the result and its cost with HiGHS.
"""

import numpy as np
from scipy.sparse import csr_array

from spectra_torch.arrays import Floats, Ints
from spectra_torch.scheduling.jit import kernel, vector_kernel
from spectra_torch.scheduling.relaying.paths import Paths
from spectra_torch.scheduling.slots import IDLE

# A link 1/sharpness below its round's busiest has 1/e of its price. Sharper comes nearer the optimum, and takes
# longer. On real routing this ends within 1% of it, and a blunter table did no better two steps later.
_SHARPEST = 512.0
_BLUNTEST = 8.0
# A table that was good for like rounds starts this many times blunter than it ends, which lets it follow a drift.
_WARM_BLUNTING = 4.0
# A stage ends when a sweep over the pairs gains less than this share of the time, or after this many.
_SMALL_GAIN = 1e-4
_MOST_SWEEPS = 60
_MOST_SWEEPS_WHEN_WARM = 12
# One step may multiply a price by at most e to this, beyond which Newton's estimate is poor.
_LONGEST_STEP = 1.5
_LOWEST_EXPONENT = -60.0  # keeps the prices of idle links from vanishing
# A smaller share is not worth a route. Dropping it adds at most that share of a pair's bytes to its other paths.
_SMALLEST_SHARE = 1e-3


def shortest_shares(paths: Paths) -> Floats:
    """Returns equal shares [paths] on each pair's shortest paths, or all on the packet network if it has none."""
    lengths = np.where(paths.takes_packets, np.inf, (paths.hops != IDLE).sum(axis=1))
    pair = paths.pair_of_path
    is_shortest = lengths == lengths[paths.firsts[pair]]
    return is_shortest / np.bincount(pair, is_shortest)[pair]


def best_shares(paths: Paths, demand: Floats, weights: Floats, start: Floats | None = None) -> Floats:
    """Returns the shares [paths] that minimise the rounds' total time. Each pair's add up to 1.

    Args:
        paths: Every pair with demand must have one.
        demand: [pairs, rounds].
        weights: [rounds]: how often each comes.
        start: The shares for similar rounds on the same paths.
    """
    shares = shortest_shares(paths) if start is None else start.copy()
    scale = demand.max(axis=0)
    scaled, scaled_weights = np.ascontiguousarray(demand / scale), weights * scale / (weights @ scale)
    active = np.flatnonzero(demand.any(axis=1))
    stage = _BLUNTEST if start is None else _SHARPEST / _WARM_BLUNTING
    sweeps = _MOST_SWEEPS if start is None else _MOST_SWEEPS_WHEN_WARM
    while stage <= _SHARPEST:
        _descend(scaled, scaled_weights, active, paths.firsts, paths.hops, 1 / paths.capacity, shares, stage, sweeps)
        stage *= 2
    shares[shares < _SMALLEST_SHARE] = 0
    pair = paths.pair_of_path
    return shares / np.bincount(pair, shares)[pair]


def round_times(paths: Paths, shares: Floats, demand: csr_array) -> Floats:
    """Returns each round's time, for `demand` [rounds, pairs]. It is infinite if one of its pairs has no path."""
    path, hop = np.nonzero((paths.hops != IDLE) & (shares > 0)[:, None])
    link = paths.hops[path, hop]
    shape = len(paths.pairs), max(len(paths.capacity), 1)
    use = csr_array((shares[path] / paths.capacity[link], (paths.pair_of_path[path], link)), shape=shape)
    times = (demand @ use).max(axis=1).toarray().ravel()
    return np.where(demand @ (np.diff(paths.firsts) == 0) > 0, np.inf, times)


@vector_kernel
def _descend(
    demand: Floats,
    weights: Floats,
    active: Ints,
    firsts: Ints,
    hops: Ints,
    slowness: Floats,
    shares: Floats,
    sharpness: float,
    sweeps: int,
) -> None:
    """Changes `shares` in place. `slowness` [links] is one over the capacity."""
    rounds = len(weights)
    load = np.zeros((len(slowness), rounds))
    for pair in active:
        for path in range(firsts[pair], firsts[pair + 1]):
            for link in hops[path]:
                if link != IDLE and shares[path] > 0:
                    for each in range(rounds):
                        load[link, each] += shares[path] * slowness[link] * demand[pair, each]
    price = np.empty_like(load)
    rate = np.empty(rounds)  # of a price's exponent, for each unit of load
    pull = np.empty(rounds)  # the same, for each unit of the pair's share
    before = np.inf
    for _ in range(sweeps):
        soft_time = _set_prices(load, weights, sharpness, price, rate)
        if soft_time > before * (1 - _SMALL_GAIN):
            return
        before = soft_time
        for pair in active:
            if firsts[pair + 1] - firsts[pair] < 2:
                continue
            own = demand[pair]
            for each in range(rounds):
                pull[each] = rate[each] * own[each]
            cheapest, least = 0, np.inf
            for path in range(firsts[pair], firsts[pair + 1]):
                cost = 0.0
                for hop in range(hops.shape[1]):
                    link = hops[path, hop]
                    if link == IDLE or cost >= least:
                        break
                    on_link = 0.0
                    for each in range(rounds):
                        on_link += price[link, each] * own[each]
                    cost += on_link * slowness[link]
                if cost < least:
                    cheapest, least = path, cost
            for path in range(firsts[pair], firsts[pair + 1]):
                if shares[path] > 0 and path != cheapest:
                    moved = _move(hops[path], hops[cheapest], shares[path], own, pull, slowness, load, price)
                    shares[path] -= moved
                    shares[cheapest] += moved


@vector_kernel
def _set_prices(load: Floats, weights: Floats, sharpness: float, price: Floats, rate: Floats) -> float:
    """Sets each round's prices to add up to its weight. Returns the sum of the rounds' soft maxima."""
    links, rounds = load.shape
    busiest = np.zeros(rounds)
    total = np.zeros(rounds)
    for link in range(links):
        for each in range(rounds):
            busiest[each] = max(busiest[each], load[link, each])
    for each in range(rounds):
        rate[each] = sharpness / busiest[each]
    for link in range(links):
        for each in range(rounds):
            price[link, each] = np.exp(max(rate[each] * load[link, each] - sharpness, _LOWEST_EXPONENT))
            total[each] += price[link, each]
    for link in range(links):
        for each in range(rounds):
            price[link, each] *= weights[each] / total[each]
    soft_time = 0.0
    for each in range(rounds):
        soft_time += weights[each] * (busiest[each] + np.log(total[each]) / rate[each])
    return soft_time


@vector_kernel
def _move(
    source: Ints, target: Ints, most: float, own: Floats, pull: Floats, slowness: Floats, load: Floats, price: Floats
) -> float:
    """Moves up to `most` of a pair's share from one path to another, and returns how much. Common links cancel."""
    gain = curvature = steepest = 0.0
    for sign, links, others in ((1.0, source, target), (-1.0, target, source)):
        for link in links:
            if link == IDLE or _has(others, link):
                continue
            first = second = 0.0
            for each in range(len(own)):
                first += price[link, each] * own[each]
                second += price[link, each] * own[each] * pull[each]
            gain += sign * first * slowness[link]
            curvature += second * slowness[link] ** 2
            steepest = max(steepest, slowness[link])
    if gain <= 0:
        return 0.0
    strongest = 0.0
    for each in range(len(own)):
        strongest = max(strongest, pull[each])
    moved = min(most, gain / curvature, _LONGEST_STEP / (steepest * strongest))
    for sign, links, others in ((-1.0, source, target), (1.0, target, source)):
        for link in links:
            if link == IDLE or _has(others, link):
                continue
            change = sign * moved * slowness[link]
            for each in range(len(own)):
                load[link, each] += change * own[each]
                # Near enough to exp for so short a step, and it vectorises. Each sweep sets the prices afresh.
                sixteenth = change * pull[each] / 16
                factor = 1 + sixteenth * (1 + sixteenth / 2)
                factor *= factor
                factor *= factor
                factor *= factor
                price[link, each] *= factor * factor
    return moved


@kernel
def _has(links: Ints, wanted: int) -> bool:
    found = False
    for link in links:
        found |= link == wanted
    return found
