"""The paths that a pair's traffic may take over held circuits."""

from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats, Ints
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.slots import IDLE

# The solver's time grows with the number of paths, and its choices too. Up to this many are shared out among the pairs,
# which is every path of a small case, and about a second's work for a large one.
_PATHS_IN_ALL = 120_000
_FEWEST_PATHS_A_PAIR = 8
_MOST_PATHS_A_PAIR = 256
# In hops beyond the shortest path. It leaves out nothing up to four hops, and bounds the search past that.
_LONGEST_DETOUR = 3
FAR = 1 << 14  # more hops than any path has


class Paths(NamedTuple):
    """Each pair's paths. Links are the pairs with circuits, then each rack's way out to packets, then its way in."""

    pairs: Ints  # [m], ascending
    firsts: Ints  # [m + 1]: pair k has the paths firsts[k]:firsts[k + 1], shortest first and the packet network last
    hops: Ints  # [paths, most hops]: each path's links, padded with IDLE
    links: Ints  # [links with circuits], as pairs
    capacity: Floats  # [links], in circuits

    @property
    def pair_of_path(self) -> Ints:
        return np.repeat(np.arange(len(self.pairs)), np.diff(self.firsts))

    @property
    def takes_packets(self) -> np.ndarray:
        """Returns whether each path [paths] goes over the packet network."""
        return self.hops[:, 0] >= len(self.links)


def links_of(circuits: Ints) -> tuple[Ints, Ints]:
    """Returns the pairs that `circuits` [switches, n] join, ascending, and how many circuits each has."""
    n = circuits.shape[1]
    senders = np.broadcast_to(np.arange(n), circuits.shape)
    is_up = (circuits != IDLE) & (circuits != senders)
    return np.unique(senders[is_up] * n + circuits[is_up], return_counts=True)


def paths_over(circuits: Ints, pairs: Ints, max_hops: int, packet_rate: float) -> Paths:
    """Returns the shortest paths of each of `pairs`, of up to `max_hops` circuits. A pair may have none.

    `packet_rate` is a rack's rate on the packet network, in circuits; 0 if there is none.
    """
    n = circuits.shape[1]
    links, counts = links_of(circuits)
    starts = np.searchsorted(links, np.arange(n + 1) * n)
    most = int(np.clip(_PATHS_IN_ALL // len(pairs), _FEWEST_PATHS_A_PAIR, _MOST_PATHS_A_PAIR))
    max_hops = max(min(max_hops, n - 1), 1)
    firsts, hops = _enumerate(starts, links % n, pairs, max_hops, most, packet_rate > 0)
    packet_links = np.full(2 * n if packet_rate else 0, packet_rate)
    return Paths(pairs, firsts, hops, links, np.concatenate([counts, packet_links]))


@kernel
def _distances(starts: Ints, heads: Ints, max_hops: int) -> np.ndarray:
    """Returns the hops [from, to], or FAR beyond `max_hops`."""
    n = len(starts) - 1
    distance = np.full((n, n), FAR, np.int16)
    queue = np.empty(n, np.int64)
    for source in range(n):
        row = distance[source]
        row[source] = 0
        queue[0] = source
        taken, count = 0, 1
        while taken < count and row[queue[taken]] < max_hops:
            rack = queue[taken]
            taken += 1
            for link in range(starts[rack], starts[rack + 1]):
                if row[heads[link]] == FAR:
                    row[heads[link]] = row[rack] + 1
                    queue[count] = heads[link]
                    count += 1
    return distance


@kernel
def _enumerate(
    starts: Ints, heads: Ints, pairs: Ints, max_hops: int, most: int, has_packets: bool
) -> tuple[Ints, Ints]:
    """Returns `firsts` and `hops`, by iterative deepening that skips racks from which the receiver is too far."""
    n = len(starts) - 1
    distance = _distances(starts, heads, max_hops)
    firsts = np.zeros(len(pairs) + 1, np.int64)
    hops = np.empty((len(pairs) * (most + 1), max(max_hops, 2)), np.int64)
    racks = np.empty(max_hops + 1, np.int64)  # of the path so far
    links = np.empty(max_hops, np.int64)
    tried = np.empty(max_hops + 1, np.int64)  # how many of each rack's links
    is_on_path = np.zeros(n, np.bool_)
    count = 0
    for index in range(len(pairs)):
        sender, receiver = pairs[index] // n, pairs[index] % n
        shortest = distance[sender, receiver]
        for length in range(shortest, min(shortest + _LONGEST_DETOUR, max_hops) + 1):
            depth = 0
            racks[0], tried[0], is_on_path[sender] = sender, 0, True
            while depth >= 0:
                rack = racks[depth]
                degree = starts[rack + 1] - starts[rack]
                if tried[depth] == degree or count - firsts[index] >= most:
                    is_on_path[rack] = False
                    depth -= 1
                    continue
                # Each pair begins at another link, so that where the list is cut short no link is favoured.
                link = starts[rack] + (tried[depth] + index) % degree
                tried[depth] += 1
                head = heads[link]
                if is_on_path[head] or distance[head, receiver] > length - depth - 1:
                    continue
                links[depth] = link
                if head != receiver:
                    depth += 1
                    racks[depth], tried[depth], is_on_path[head] = head, 0, True
                elif depth + 1 == length:
                    for hop in range(hops.shape[1]):
                        hops[count, hop] = links[hop] if hop < length else IDLE
                    count += 1
        if has_packets:
            for hop in range(hops.shape[1]):
                hops[count, hop] = IDLE
            hops[count, 0] = len(heads) + sender
            hops[count, 1] = len(heads) + n + receiver
            count += 1
        firsts[index + 1] = count
    return firsts, hops[:count].copy()
