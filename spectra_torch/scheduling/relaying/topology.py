"""Circuits fitted to a set of rounds, whatever the racks' numbering."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from spectra_torch.arrays import Floats, Ints
from spectra_torch.scheduling.model import IDLE
from spectra_torch.scheduling.relaying.colouring import as_permutations
from spectra_torch.scheduling.relaying.paths import links_of
from spectra_torch.scheduling.relaying.rewiring import Wishes, costs, rewire

# Racks are one block if pairs that weigh this share of their sender's heaviest join them. Less would let a stray
# collective glue blocks together, and more would cut a block at its cold racks.
_STRONG_PAIR = 0.05
# A round waits for its busiest rack, so a pair counts by how near its racks are to that, to this power.
_BUSY_POWER = 2
# The search's effort: steps for each circuit, and in all (about a second). Few pairs, as in a pipeline, need less.
_WORK_A_CIRCUIT = 150_000
_WORK_A_PAIR = 60_000
_MOST_WORK_IF_FEW_PAIRS, _MOST_WORK = 40_000_000, 120_000_000
# The worsening that is at first often accepted, as a share of a circuit's mean cost.
_HEAT = 0.03
# With no packet network a pair out of reach rules the circuits out, so it costs more than any rack's whole traffic.
_UNREACHED_RACKS = 2
# Circuits tried in each part, for the one to give up in joining the parts. Each costs a pass over all pairs.
_MOST_TRIALS_TO_JOIN = 64


def wishes_of(
    n: int, pairs: Ints, demand: Floats, weights: Floats, switches: int, max_hops: int, packet_rate: float
) -> Wishes:
    """From `demand` [pairs, rounds], in which every pair and every round has some, and the rounds' `weights`."""
    senders, receivers = np.divmod(pairs, n)
    weight, filled = np.zeros(len(pairs)), np.zeros(len(pairs))
    for sizes, count in zip(demand.T, weights):
        busy = np.maximum(np.bincount(senders, sizes, n)[senders], np.bincount(receivers, sizes, n)[receivers])
        own = sizes * (busy / busy.max()) ** _BUSY_POWER
        own *= count * busy.max() / own.sum()
        weight += own
        filled += own * sizes / busy.max() * (switches + packet_rate)
    filled = np.divide(filled, weight, out=np.zeros(len(pairs)), where=weight > 0)
    weight /= weight.sum()
    unreached = weight * np.maximum(max_hops + 1, 3 * filled)
    if not packet_rate:
        unreached += _UNREACHED_RACKS * np.bincount(senders, weight).max()
    return Wishes(np.searchsorted(senders, np.arange(n + 1)), receivers, weight, filled, unreached)


def designs(wishes: Wishes, switches: int, max_hops: int, connected: bool) -> list[Ints]:
    """A few sets of circuits [switches, n], each searched from another start."""
    n = len(wishes.starts) - 1
    by_pairs = max(_WORK_A_PAIR * len(wishes.receivers), _MOST_WORK_IF_FEW_PAIRS)
    work = min(_WORK_A_CIRCUIT * n * switches, by_pairs, _MOST_WORK)
    heat = _HEAT / (n * switches)
    starts = [_by_matching(wishes, switches)]
    if max_hops > 1:
        starts.append(_kautz_in_blocks(wishes, switches))
    found = []
    for seed, heads in enumerate(starts):
        options = [heads.copy()]
        rewire(heads, wishes, max_hops, False, work, heat, seed)
        heads = min(*options, heads, key=lambda option: costs(option, wishes, max_hops).sum())
        if connected and _join_parts(heads, wishes, max_hops):
            rewire(heads, wishes, max_hops, True, work // 4, 0.0, seed)
        _use_idle_ports(heads)
        found.append(_on_switches(heads))
    return found


def unsearched(wishes: Wishes, switches: int) -> Ints:
    """A Kautz graph in each block. Where blocks only just fit the hop limit, any change puts some pair out of reach."""
    heads = _kautz_in_blocks(wishes, switches)
    _use_idle_ports(heads)
    return _on_switches(heads)


def kautz(n: int, switches: int) -> Ints:
    """[switches, n]: the generalised Kautz graph, which has about the shortest paths that so many ports allow."""
    heads = _kautz_heads(n, switches)
    _use_idle_ports(heads)
    return _on_switches(heads)


def is_connected(circuits: Ints) -> bool:
    """Whether every rack can reach every other over `circuits` [switches, n]."""
    n = circuits.shape[1]
    links, _ = links_of(circuits)
    return _parts(n, links // n, links % n).max() == 0


def _parts(n: int, senders: Ints, receivers: Ints, kind: str = "strong") -> Ints:
    """[n]: the part of the graph that each rack is in."""
    graph = csr_array((np.ones(len(senders)), (senders, receivers)), shape=(n, n))
    return connected_components(graph, connection=kind)[1]


def _kautz_heads(n: int, switches: int) -> Ints:
    racks, ports = np.arange(n)[:, None], np.arange(switches)
    if n == 1:
        return np.zeros((1, switches), np.int64)
    if switches == 1 or switches >= n - 1:  # a ring, or every other rack in turn
        return (racks + 1 + ports % (n - 1)) % n
    return (-switches * racks - ports - 1) % n


def _kautz_in_blocks(wishes: Wishes, switches: int) -> Ints:
    n = len(wishes.starts) - 1
    senders = np.repeat(np.arange(n), np.diff(wishes.starts))
    heaviest = np.zeros(n)
    np.maximum.at(heaviest, senders, wishes.weight)
    is_strong = wishes.weight >= _STRONG_PAIR * heaviest[senders]
    block_of = _parts(n, senders[is_strong], wishes.receivers[is_strong], "weak")
    heads = np.empty((n, switches), np.int64)
    for block in range(block_of.max() + 1):
        racks = np.flatnonzero(block_of == block)
        heads[racks] = racks[_kautz_heads(len(racks), switches)]
    return heads


def _by_matching(wishes: Wishes, switches: int) -> Ints:
    """Each switch in turn gets the matching that gains most. A pair's next circuit gains less than its last."""
    n = len(wishes.starts) - 1
    senders = np.repeat(np.arange(n), np.diff(wishes.starts))
    have = np.zeros(len(senders))
    heads = np.empty((n, switches), np.int64)
    for switch in range(switches):
        with_one_more = np.maximum(1, wishes.circuits / (have + 1))
        as_it_is = np.where(have > 0, np.maximum(1, wishes.circuits / np.maximum(have, 1)), 2 * with_one_more)
        gain = np.zeros((n, n))
        # The small part makes a further circuit better than an idle port.
        gain[senders, wishes.receivers] = wishes.weight * (as_it_is - with_one_more + 1e-3 / (have + 1))
        _, heads[:, switch] = linear_sum_assignment(gain, maximize=True)
        have += heads[senders, switch] == wishes.receivers
    return heads


def _join_parts(heads: Ints, wishes: Wishes, max_hops: int) -> bool:
    """Takes from each part the circuit that it misses least, and joins the parts in a ring. False if only one part."""
    n, switches = heads.shape
    part_of = _parts(n, np.repeat(np.arange(n), switches), heads.ravel())
    members = [np.flatnonzero(part_of == part) for part in range(part_of.max() + 1)]
    if len(members) == 1:
        return False
    # The parts cannot see each other, so one trial takes a circuit out of each.
    losses = []
    for trial in range(min(max(map(len, members)) * switches, _MOST_TRIALS_TO_JOIN)):
        without = heads.copy()
        for racks in members:
            rack, port = racks[trial % len(racks)], trial // len(racks) % switches
            without[rack, port] = rack
        losses.append(np.bincount(part_of, costs(without, wishes, max_hops)))
    best = np.argmin(losses, axis=0)
    senders = [racks[trial % len(racks)] for racks, trial in zip(members, best)]
    ports = [trial // len(racks) % switches for racks, trial in zip(members, best)]
    heads[senders, ports] = np.roll(heads[senders, ports], -1)
    return True


def _use_idle_ports(heads: Ints) -> None:
    """Joins racks that have idle ports in rings. More circuits never slow anything."""
    n = len(heads)
    while True:
        is_idle = heads == np.arange(n)[:, None]
        racks = np.flatnonzero(is_idle.any(axis=1))
        if len(racks) < 2:
            return
        heads[racks, is_idle[racks].argmax(axis=1)] = np.roll(racks, -1)


def _on_switches(heads: Ints) -> Ints:
    n, switches = heads.shape
    links, counts = links_of(np.where(heads == np.arange(n)[:, None], IDLE, heads).T)
    return as_permutations(links // n, links % n, counts, n, switches)
