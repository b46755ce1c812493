"""Which of a step's rounds are worth fitting one set of circuits to."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats, Ints
from spectra_torch.demand.matrix import Demand, added, aligned

# Rounds are one family if this much of a round's bytes are on the pairs of the family's heaviest, and this much of
# those are on the round's. The first lets routing leave out pairs at random; the second keeps a ring apart from an
# all-to-all that happens to include it.
_WITHIN_FAMILY = 0.9
_OF_FAMILY = 0.25
# Each family costs a search and a solve, so there are few, and a light one just goes with its neighbours.
_MOST_FAMILIES = 4
_LIGHT_SHARE = 0.02
# Each pattern is compared with every family so far, so only this many are begun, of which the heaviest are kept.
_MOST_FAMILIES_BEGUN = 4 * _MOST_FAMILIES
# The solver's time and memory grow with the rounds that it is given. Past these, a sample stands for the rest.
_MOST_ROUNDS = 96
_MOST_CELLS = 10_000_000


def _share_on(demand: Demand, other: Demand) -> float:
    return float(demand.bytes[np.isin(demand.pairs, other.pairs, assume_unique=True)].sum() / demand.total)


def _by_pattern(counts: Mapping[Demand, int]) -> list[Counter[Demand]]:
    """Rounds on the very same pairs, heaviest first."""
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
            if _share_on(demand, leader) >= _WITHIN_FAMILY and _share_on(leader, demand) >= _OF_FAMILY:
                family.update(pattern)
                break
        else:
            if len(families) < _MOST_FAMILIES_BEGUN:
                families.append(pattern)
    heavy = [family for family in families if _weight(family) >= _LIGHT_SHARE * _weight(counts)]
    return sorted(heavy, key=_weight, reverse=True)[:_MOST_FAMILIES]


def worth_holding(rounds: Sequence[Demand]) -> list[Counter[Demand]]:
    """The whole step first. Then each family of like rounds, alone and with the lighter rounds that follow its own;
    and the two families that alternate most. They do not depend on δ.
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
    """All the rounds if they are few. Otherwise a few stand for each pattern, and the lightest are summed."""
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
