"""Which ranks, channels and links are interchangeable, by colour refinement on 64-bit hashes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spectra_torch.arrays import Floats, Ints

Hashes = NDArray[np.uint64]


def mixed(*columns: NDArray[np.integer] | Floats) -> Hashes:
    """Returns a hash of each row of these 64-bit columns, by the finaliser of SplitMix64."""
    mix = np.uint64(0x9E3779B97F4A7C15)
    for column in columns:
        mix = mix + np.ascontiguousarray(column).view(np.uint64)
        mix = (mix ^ (mix >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mix = (mix ^ (mix >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        mix ^= mix >> np.uint64(31)
    return np.asarray(mix)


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


def refined(channels: Hashes, ranks: Hashes, to_ranks: Edges, to_links: Edges) -> tuple[Ints, Ints]:
    """Splits colours until all of one colour have like neighbours. Returns each channel's class and rank's kind."""
    links = np.zeros(to_links.node.max(initial=0) + 1, np.uint64)
    count = 0
    while (finer := sum(len(np.unique(colours)) for colours in (channels, ranks))) > count:
        count = finer
        ranks = _with_channels(ranks, to_ranks, channels)
        links = _with_channels(links, to_links, channels)
        channels = _with_nodes(channels, [(to_ranks, ranks), (to_links, links)])
    return _numbered(channels), _numbered(ranks)


def _numbered(colours: Hashes) -> Ints:
    """Returns numbers in order of appearance, so that nothing depends on the hashes' values."""
    _, firsts, numbers = np.unique(colours, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[numbers]


def _with_channels(nodes: Hashes, edges: Edges, channels: Hashes) -> Hashes:
    return mixed(nodes, summed(edges.node, mixed(channels[edges.channel] ^ edges.label), len(nodes)))


def _with_nodes(channels: Hashes, sorts: Sequence[tuple[Edges, Hashes]]) -> Hashes:
    sums = (summed(edges.channel, mixed(nodes[edges.node] ^ edges.label), len(channels)) for edges, nodes in sorts)
    return mixed(channels, *sums)
