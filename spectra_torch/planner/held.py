"""Held phases: which of a step's rounds are worth one set of circuits, and their routes over those circuits."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spectra_torch.arrays import Floats, Ints
from spectra_torch.config.schema import Fabric
from spectra_torch.demand.matrix import Demand, added, aligned, all_pairs
from spectra_torch.plan.format import Route
from spectra_torch.planner.direct import RoundTable, Setting
from spectra_torch.scheduling.relaying.paths import Paths, paths_over
from spectra_torch.scheduling.relaying.shares import best_shares, round_times
from spectra_torch.scheduling.slots import IDLE

# A family is rounds that use nearly the same pairs. Its leader is its heaviest round, and another joins on two tests.
# This share of its bytes must be on the leader's pairs. It is under 1, since routing leaves out pairs at random.
_ON_LEADERS_PAIRS = 0.9
# This share of the leader's bytes must be on its pairs. That keeps a ring apart from an all-to-all that includes it.
_LEADER_ON_ITS_PAIRS = 0.25
# Each family costs a search and a solve, so there are few, and a light one just goes with its neighbours.
_MOST_FAMILIES = 4
_LIGHT_SHARE = 0.02
# Each pattern is compared with every family so far, so only this many are begun, of which the heaviest are kept.
_MOST_FAMILIES_BEGUN = 4 * _MOST_FAMILIES
# The solver's time and memory grow with the rounds that it is given. Past these, a sample stands for the rest.
_MOST_ROUNDS = 96
_MOST_CELLS = 10_000_000


def _share_on(demand: Demand, other: Demand) -> float:
    """Returns the share of `demand`'s bytes that are on pairs which `other` uses too."""
    return float(demand.bytes[np.isin(demand.pairs, other.pairs, assume_unique=True)].sum() / demand.total)


def _by_pattern(counts: Mapping[Demand, int]) -> list[Counter[Demand]]:
    """Returns the rounds in sets that use the very same pairs, heaviest first."""
    patterns: dict[bytes, Counter[Demand]] = defaultdict(Counter)
    for demand, count in counts.items():
        patterns[demand.pairs.tobytes()][demand] = count
    return sorted(patterns.values(), key=_weight, reverse=True)


def _weight(counts: Mapping[Demand, int]) -> float:
    return sum(count * demand.heaviest_line for demand, count in counts.items())


def _families(counts: Counter[Demand]) -> list[Counter[Demand]]:
    families: list[Counter[Demand]] = []
    for pattern in _by_pattern(counts):
        demand = next(iter(pattern))
        for family in families:
            leader = next(iter(family))
            if _share_on(demand, leader) >= _ON_LEADERS_PAIRS and _share_on(leader, demand) >= _LEADER_ON_ITS_PAIRS:
                family.update(pattern)
                break
        else:
            if len(families) < _MOST_FAMILIES_BEGUN:
                families.append(pattern)
    heavy = [family for family in families if _weight(family) >= _LIGHT_SHARE * _weight(counts)]
    return sorted(heavy, key=_weight, reverse=True)[:_MOST_FAMILIES]


def worth_holding(rounds: Sequence[Demand]) -> list[Counter[Demand]]:
    """Returns the sets of rounds that are worth a held phase. They do not depend on δ.

    The whole step comes first. Then comes each family, alone and with the lighter rounds that follow its own; and
    last the two families that alternate most.
    """
    whole = Counter(rounds)
    families = _families(whole)
    family_of = {demand: index for index, family in enumerate(families) for demand in family}
    current = next((family_of[demand] for demand in rounds if demand in family_of), None)
    if current is None:
        return [whole]
    with_followers = [Counter[Demand]() for _ in families]
    turns = [current]
    for demand in rounds:
        turns.append(family_of.get(demand, turns[-1]))
        with_followers[turns[-1]][demand] += 1
    alternations = Counter(frozenset(pair) for pair in pairwise(turns) if len(set(pair)) == 2)
    together = [with_followers[one] + with_followers[other] for (one, other), _ in alternations.most_common(1)]
    found: list[Counter[Demand]] = []
    for counts in (whole, *families, *with_followers, *together):
        if counts not in found:
            found.append(counts)
    return found


class Sample(NamedTuple):
    """Rounds as the solver takes them."""

    pairs: Ints  # [m]
    bytes: Floats  # [m, rounds]
    weights: Floats  # [rounds]


def sample_of(counts: Mapping[Demand, int]) -> Sample:
    """Returns all the rounds if they are few. Otherwise a few stand for each pattern, and the lightest are summed."""
    n = next(iter(counts)).n
    patterns = _by_pattern(counts)
    most = int(np.clip(_MOST_CELLS // len(added(n, counts).pairs), 2, _MOST_ROUNDS))
    chosen: dict[Demand, float] = dict(counts)
    if len(counts) > most:
        chosen = {}
        kept, rest = patterns[: most // 2], patterns[most // 2 :]
        for pattern in kept:
            quota = 1 + int(most // 2 * _weight(pattern) / _weight(counts))
            members = sorted(pattern, key=lambda demand: demand.heaviest_line)
            for part in np.array_split(np.arange(len(members)), min(quota, len(members))):
                middle = members[part[len(part) // 2]]
                chosen[middle] = (
                    _weight({members[index]: pattern[members[index]] for index in part}) / middle.heaviest_line
                )
        if rest:
            summed = added(n, {demand: count for pattern in rest for demand, count in pattern.items()})
            chosen[summed] = sum(map(_weight, rest)) / summed.heaviest_line
    pairs, sizes = aligned(list(chosen))
    return Sample(pairs, np.ascontiguousarray(sizes.T), np.array(list(chosen.values()), np.float64))


@dataclass(frozen=True, eq=False)
class RouteTable:
    """Shares for every pair of a step that the circuits can join, which are best for the rounds in `fitted_to`."""

    n: int
    paths: Paths
    shares: Floats
    fitted_to: Mapping[Demand, int]
    _routes: dict[bytes, tuple[Route, ...]] = field(default_factory=dict)

    def busiest_bytes(self, rounds: RoundTable) -> Floats:
        """Returns the bytes on each round's busiest circuit, or infinity if one of its pairs has no path."""
        places = rounds.round_of, np.searchsorted(self.paths.pairs, rounds.pairs)
        demand = csr_array((rounds.bytes, places), shape=(len(rounds.firsts), len(self.paths.pairs)))
        return round_times(self.paths, self.shares, demand)

    def routes(self, demands: Iterable[Demand]) -> tuple[Route, ...]:
        """Returns the routes for the pairs of these rounds, less those that would go the same way unlisted."""
        pairs = all_pairs([demand.pairs for demand in demands])
        if pairs.tobytes() not in self._routes:
            self._routes[pairs.tobytes()] = self._listed(pairs)
        return self._routes[pairs.tobytes()]

    def _listed(self, pairs: Ints) -> tuple[Route, ...]:
        paths = self.paths
        pair = paths.pairs[paths.pair_of_path]
        takes_packets = paths.takes_packets
        is_direct = ~takes_packets & (paths.hops[:, 1] == IDLE)
        is_default = (self.shares == 1) & (is_direct | (takes_packets & ~np.isin(pair, paths.links)))
        listed = np.flatnonzero((self.shares > 0) & ~is_default & np.isin(pair, pairs))
        head_of = (paths.links % self.n).tolist()
        routes = []
        for own, links, share, on_packets in zip(
            *(column[listed].tolist() for column in (pair, paths.hops, self.shares, takes_packets))
        ):
            sender, receiver = divmod(own, self.n)
            onward = [receiver] if on_packets else [head_of[link] for link in links if link != IDLE]
            routes.append(Route((sender, *onward), share, on_packets))
        return tuple(routes)


def fit_table(
    circuits: Setting, step: RoundTable, counts: Mapping[Demand, int], fabric: Fabric, earlier: RouteTable | None
) -> RouteTable | None:
    """Returns the best routes for those of `counts` that the circuits can carry, or None if there are none.

    `earlier` is a table for the same circuits, to start from.
    """
    if earlier and np.isin(step.all_pairs, earlier.paths.pairs, assume_unique=True).all():
        paths, start = earlier.paths, earlier.shares
    else:
        paths, start = paths_over(np.array(circuits), step.all_pairs, fabric.max_hops, fabric.packet_rate), None
    pathless = paths.pairs[np.diff(paths.firsts) == 0]
    carried = {demand: count for demand, count in counts.items() if not np.isin(demand.pairs, pathless).any()}
    if not carried:
        return None
    if earlier and start is not None and earlier.fitted_to == carried:
        return earlier
    sample = sample_of(carried)
    demand = np.zeros((len(paths.pairs), len(sample.weights)))
    demand[np.searchsorted(paths.pairs, sample.pairs)] = sample.bytes
    return RouteTable(step.n, paths, best_shares(paths, demand, sample.weights, start), carried)
