"""Which ranks, channels and links are interchangeable, by colour refinement on 64-bit hashes."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spectra_torch.arrays import Floats, Ints

Hashes = NDArray[np.uint64]
# Each pass tells apart ranks one link further from the end of a chain, so this covers some 250 pipeline stages.
# A job that needs more has little symmetry to gain from, and each rank is then a kind of its own.
_MOST_PASSES = 128


def mixed(*columns: NDArray[np.integer] | Floats) -> Hashes:
    """Returns a hash of each row of these 64-bit columns, by the finaliser of SplitMix64."""
    mix = np.uint64(0x9E3779B97F4A7C15)
    for column in columns:
        mix = mix + np.ascontiguousarray(column).view(np.uint64)
        mix = (mix ^ (mix >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mix = (mix ^ (mix >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        mix ^= mix >> np.uint64(31)
    return np.asarray(mix)


def numbered(values: Iterable[Hashable]) -> tuple[int, ...]:
    """Returns a number for each value, from 0 and in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return tuple([numbers.setdefault(value, len(numbers)) for value in values])


def summed(index: Ints, hashes: Hashes, count: int) -> Hashes:
    """Returns, for each index, a hash of the multiset of its hashes."""
    sums = np.zeros(count, np.uint64)
    np.add.at(sums, index, hashes)
    return sums


class Edges(NamedTuple):
    """Between channels and nodes of another sort: ranks, or links. The label says how a channel uses its node."""

    channel: Ints
    node: Ints
    label: Hashes


_NO_LINKS = Edges(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.uint64))


def refined(channels: Hashes, ranks: Hashes, to_ranks: Edges, to_links: Edges = _NO_LINKS) -> tuple[Ints, Ints]:
    """Splits colours until all of one colour have like neighbours. Returns each channel's class and rank's kind."""
    links = np.zeros(to_links.node.max(initial=0) + 1, np.uint64)
    count = 0
    for _ in range(_MOST_PASSES):
        finer = len(np.unique(channels)) + len(np.unique(ranks))
        if finer == count:
            return np.array(numbered(channels.tolist()), np.int64), np.array(numbered(ranks.tolist()), np.int64)
        count = finer
        ranks = _with_channels(ranks, to_ranks, channels)
        links = _with_channels(links, to_links, channels)
        channels = _with_nodes(channels, [(to_ranks, ranks), (to_links, links)])
    return np.arange(len(channels)), np.arange(len(ranks))


def _with_channels(nodes: Hashes, edges: Edges, channels: Hashes) -> Hashes:
    return mixed(nodes, summed(edges.node, mixed(channels[edges.channel] ^ edges.label), len(nodes)))


def _with_nodes(channels: Hashes, sorts: Sequence[tuple[Edges, Hashes]]) -> Hashes:
    sums = (summed(edges.channel, mixed(nodes[edges.node] ^ edges.label), len(channels)) for edges, nodes in sorts)
    return mixed(channels, *sums)
