"""What a held phase's routes do to traffic. It shares no code with the solver."""

from collections import defaultdict, deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.demand.matrix import Demand
from spectra_torch.plan.format import Permutation, Route
from spectra_torch.plan.soundness import circuit_counts

_Ends = tuple[int, int]


class Carried(NamedTuple):
    """Where one call's bytes go."""

    on_links: Demand  # a relayed byte counts on every link that it crosses
    busiest_circuit_bytes: float
    on_routes: Demand  # by the pair that sent it
    on_packets: Demand
    relayed_bytes: float
    stranded: Demand  # with no way at all


class _Ways(NamedTuple):
    """For a list of pairs: the first three have an entry for each hop of each path, and the rest one for each pair."""

    pair: np.ndarray
    link: np.ndarray
    share: np.ndarray
    on_routes: np.ndarray
    on_packets: np.ndarray
    relayed: np.ndarray
    stranded: np.ndarray


class HeldNetwork:
    """The circuits that are really up, and a phase's routes. Routes that have lost a circuit are done without."""

    def __init__(self, n: int, permutations: Sequence[Permutation], routes: Sequence[Route], has_packets: bool) -> None:
        self._n = n
        self._has_packets = has_packets
        counts = dict(sorted(circuit_counts(permutations).items()))
        self._link_of = {ends: link for link, ends in enumerate(counts)}
        self.circuits = Demand(
            n, np.array([a * n + b for a, b in counts], np.int64), np.array([*counts.values()], float)
        )
        self._onward: dict[int, list[int]] = defaultdict(list)
        for sender, receiver in counts:
            self._onward[sender].append(receiver)
        self._listed: dict[_Ends, list[Route]] = defaultdict(list)
        for route in routes:
            works = has_packets if route.fallback else all(hop in counts for hop in pairwise(route.path))
            if works and route.share > 0:
                self._listed[route.path[0], route.path[-1]].append(route)
        self._trees: dict[int, dict[int, int]] = {}
        self._ways: dict[bytes, _Ways] = {}

    def carry(self, demand: Demand) -> Carried:
        ways, sizes = self._ways_of(demand), demand.bytes
        loads = np.bincount(ways.link, sizes[ways.pair] * ways.share, len(self._link_of)).astype(np.float64)
        return Carried(
            on_links=Demand.on(self._n, self.circuits.pairs, loads),
            busiest_circuit_bytes=float((loads / self.circuits.bytes).max(initial=0.0)),
            on_routes=Demand.on(self._n, demand.pairs, sizes * ways.on_routes),
            on_packets=Demand.on(self._n, demand.pairs, sizes * ways.on_packets),
            relayed_bytes=float(sizes @ ways.relayed),
            stranded=Demand.on(self._n, demand.pairs, sizes * ways.stranded),
        )

    def link_rates(self, demand: Demand, most_per_s: Floats) -> Floats:
        """Returns the highest rate on each link, if the demand's pairs send at these."""
        ways = self._ways_of(demand)
        return np.bincount(ways.link, most_per_s[ways.pair] * ways.share, len(self._link_of)).astype(np.float64)

    def _ways_of(self, demand: Demand) -> _Ways:
        key = demand.pairs.tobytes()
        if key not in self._ways:
            self._ways[key] = self._lay_out(demand.pairs.tolist())
        return self._ways[key]

    def _lay_out(self, pairs: Sequence[int]) -> _Ways:
        indices, links, shares = [], [], []
        on_routes, on_packets, relayed, stranded = np.zeros((4, len(pairs)))
        for index, pair in enumerate(pairs):
            ends = divmod(pair, self._n)
            routes = self._listed.get(ends) or self._unlisted(*ends)
            if not routes:
                stranded[index] = 1
            total = sum(route.share for route in routes)
            for route in routes:
                share = route.share / total
                if route.fallback:
                    on_packets[index] += share
                    continue
                on_routes[index] += share
                if len(route.path) > 2:
                    relayed[index] += share
                for hop in pairwise(route.path):
                    indices.append(index)
                    links.append(self._link_of[hop])
                    shares.append(share)
        return _Ways(
            np.array(indices, int),
            np.array(links, int),
            np.array(shares, float),
            on_routes,
            on_packets,
            relayed,
            stranded,
        )

    def _unlisted(self, sender: int, receiver: int) -> list[Route]:
        """Its own circuit; failing that the packet network; failing that a shortest path."""
        if (sender, receiver) in self._link_of:
            return [Route((sender, receiver), 1.0)]
        if self._has_packets:
            return [Route((sender, receiver), 1.0, fallback=True)]
        came_from = self._tree(sender)
        if receiver not in came_from:
            return []
        backwards = [receiver]
        while backwards[-1] != sender:
            backwards.append(came_from[backwards[-1]])
        return [Route(tuple(reversed(backwards)), 1.0)]

    def _tree(self, sender: int) -> dict[int, int]:
        if sender not in self._trees:
            came_from = self._trees[sender] = {sender: sender}
            queue = deque([sender])
            while queue:
                rack = queue.popleft()
                for following in self._onward[rack]:
                    if following not in came_from:
                        came_from[following] = rack
                        queue.append(following)
        return self._trees[sender]


@lru_cache(maxsize=16)
def held_network(n: int, up: tuple[Permutation, ...], routes: tuple[Route, ...], has_packets: bool) -> HeldNetwork:
    """Returns the network of a held phase. One is kept, since most serve step after step."""
    return HeldNetwork(n, up, routes, has_packets)
