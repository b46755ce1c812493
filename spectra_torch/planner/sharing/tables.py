"""Routes over held circuits: relaying/'s arrays, in the terms of demand and of a plan."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from spectra_torch.arrays import Floats, Ints
from spectra_torch.config.schema import Fabric
from spectra_torch.demand.matrix import Demand, all_pairs
from spectra_torch.plan.format import Route
from spectra_torch.planner.sharing.direct import Circuits, RoundTable
from spectra_torch.planner.sharing.stretches import sample_of
from spectra_torch.scheduling.relaying.paths import Paths, paths_over
from spectra_torch.scheduling.relaying.shares import best_shares, round_times
from spectra_torch.scheduling.slots import IDLE


@dataclass(frozen=True, eq=False)
class Table:
    """Shares for every pair of a step that the circuits can join, which are best for the rounds in `fitted_to`."""

    n: int
    paths: Paths
    shares: Floats
    fitted_to: Mapping[Demand, int]
    _routes: dict[bytes, tuple[Route, ...]] = field(default_factory=dict)

    def busiest_bytes(self, rounds: RoundTable) -> Floats:
        """[rounds]: the bytes on each one's busiest circuit. Infinite if one of its pairs has no path."""
        places = rounds.round_of, np.searchsorted(self.paths.pairs, rounds.pairs)
        demand = csr_array((rounds.bytes, places), shape=(len(rounds.firsts), len(self.paths.pairs)))
        return round_times(self.paths, self.shares, demand)

    def routes(self, demands: Iterable[Demand]) -> tuple[Route, ...]:
        """For the pairs of these rounds, less those that would go the same way unlisted."""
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
    circuits: Circuits, step: RoundTable, counts: Mapping[Demand, int], fabric: Fabric, earlier: Table | None
) -> Table | None:
    """For those of `counts` that the circuits can carry; None if there are none. `earlier` is for the same circuits."""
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
    return Table(step.n, paths, best_shares(paths, demand, sample.weights, start), carried)
