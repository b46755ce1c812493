"""Chooses the circuits to hold for a set of rounds, whatever the racks' numbering.

The search is simulated annealing, on a cheap stand-in for time: each pair's weight times its hops. It keeps circuits as
`heads` [n, switches], each rack's receivers in no order; a rack's own number is an idle port. Every move makes two
circuits trade their receivers, so each rack keeps as many ports in as out.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from spectra_torch.arrays import TINY, Floats, Ints
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.relaying.colouring import as_permutations
from spectra_torch.scheduling.relaying.paths import links_of
from spectra_torch.scheduling.slots import IDLE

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
# A pair with no circuit of its own is taken to get this much of one by relaying. With less, a pair that could fill
# several circuits would always get its own; with more, never.
_RELAYED_CAPACITY = 0.5
# Of the moves tried, the share that joins a pair with demand. The rest join any two racks near one, to open relays.
_DIRECT_MOVES = 0.6


class WeightedPairs(NamedTuple):
    """The m pairs that have demand, as the search sees them. Rack i's are starts[i]:starts[i + 1]."""

    starts: Ints  # [n + 1]
    senders: Ints  # [m]
    receivers: Ints  # [m]
    weight: Floats  # [m]: how much the pair's hops matter
    circuits: Floats  # [m]: how many it would fill if its round ran at the speed of a packet network


class _Objective(NamedTuple):
    """What the search's costs depend on, beside the circuits."""

    pairs: WeightedPairs
    max_hops: int
    unreached: Floats  # [m]: a pair's cost with no path within `max_hops`


def weigh_pairs(n: int, pairs: Ints, demand: Floats, counts: Floats, capacity: float) -> WeightedPairs:
    """Returns how much each pair matters to the rounds' total time, and how many circuits it could fill.

    Args:
        n: The number of racks.
        pairs: [m], ascending.
        demand: [m, rounds], in which every pair and every round has some.
        counts: [rounds]: how often each comes.
        capacity: All that one rack can send, in circuits.
    """
    senders, receivers = np.divmod(pairs, n)
    weight, filled = np.zeros(len(pairs)), np.zeros(len(pairs))
    for sizes, count in zip(demand.T, counts):
        busy = np.maximum(np.bincount(senders, sizes, n)[senders], np.bincount(receivers, sizes, n)[receivers])
        own = sizes * (busy / busy.max()) ** _BUSY_POWER
        own *= count * busy.max() / own.sum()
        weight += own
        filled += own * sizes / busy.max() * capacity
    filled = np.divide(filled, weight, out=np.zeros(len(pairs)), where=weight > 0)
    weight /= weight.sum()
    return WeightedPairs(np.searchsorted(senders, np.arange(n + 1)), senders, receivers, weight, filled)


def _unreached_costs(pairs: WeightedPairs, max_hops: int, connected: bool) -> Floats:
    """Returns each pair's cost [m] when it is out of reach, which is a step above its worst cost within reach."""
    # Within reach it costs the larger of its hops and of its circuits over _RELAYED_CAPACITY. Each factor grows by 1.
    unreached = pairs.weight * np.maximum(max_hops + 1, (1 / _RELAYED_CAPACITY + 1) * pairs.circuits)
    if connected:
        unreached += _UNREACHED_RACKS * np.bincount(pairs.senders, pairs.weight).max()
    return unreached


def designs(pairs: WeightedPairs, switches: int, max_hops: int, connected: bool) -> list[Ints]:
    """Returns a few sets of circuits [switches, n], each searched from another start.

    They must be `connected` if there is no packet network for the pairs that they leave out of reach.
    """
    n = len(pairs.starts) - 1
    objective = _Objective(pairs, max_hops, _unreached_costs(pairs, max_hops, connected))
    by_pairs = max(_WORK_A_PAIR * len(pairs.receivers), _MOST_WORK_IF_FEW_PAIRS)
    work = min(_WORK_A_CIRCUIT * n * switches, by_pairs, _MOST_WORK)
    heat = _HEAT / (n * switches)
    starts = [_by_matching(pairs, switches)]
    if max_hops > 1:
        starts.append(_kautz_in_blocks(pairs, switches))
    found = []
    for seed, heads in enumerate(starts):
        start = heads.copy()
        _anneal(heads, objective, False, work, heat, seed)
        heads = min(start, heads, key=lambda option: _costs(option, objective).sum())
        if connected and _join_parts(heads, objective):
            _anneal(heads, objective, True, work // 4, 0.0, seed)
        _use_idle_ports(heads)
        found.append(_on_switches(heads))
    return found


def unsearched(pairs: WeightedPairs, switches: int) -> Ints:
    """Returns a Kautz graph in each block. Where those only just fit the hop limit, any search makes them worse."""
    heads = _kautz_in_blocks(pairs, switches)
    _use_idle_ports(heads)
    return _on_switches(heads)


def kautz(n: int, switches: int) -> Ints:
    """Returns the generalised Kautz graph [switches, n], whose paths are about as short as so many ports allow."""
    heads = _kautz_heads(n, switches)
    _use_idle_ports(heads)
    return _on_switches(heads)


def is_connected(circuits: Ints) -> bool:
    """Returns whether every rack can reach every other over `circuits` [switches, n]."""
    n = circuits.shape[1]
    links, _ = links_of(circuits)
    return _parts(n, links // n, links % n).max() == 0


def _parts(n: int, senders: Ints, receivers: Ints, kind: str = "strong") -> Ints:
    """Returns the connected component [n] that each rack is in."""
    graph = csr_array((np.ones(len(senders)), (senders, receivers)), shape=(n, n))
    return connected_components(graph, connection=kind)[1]


def _kautz_heads(n: int, switches: int) -> Ints:
    racks, ports = np.arange(n)[:, None], np.arange(switches)
    if n == 1:
        return np.zeros((1, switches), np.int64)
    if switches == 1 or switches >= n - 1:  # a ring, or every other rack in turn
        return (racks + 1 + ports % (n - 1)) % n
    return (-switches * racks - ports - 1) % n


def _kautz_in_blocks(pairs: WeightedPairs, switches: int) -> Ints:
    n = len(pairs.starts) - 1
    senders = pairs.senders
    heaviest = np.zeros(n)
    np.maximum.at(heaviest, senders, pairs.weight)
    is_strong = pairs.weight >= _STRONG_PAIR * heaviest[senders]
    block_of = _parts(n, senders[is_strong], pairs.receivers[is_strong], "weak")
    heads = np.empty((n, switches), np.int64)
    for block in range(block_of.max() + 1):
        racks = np.flatnonzero(block_of == block)
        heads[racks] = racks[_kautz_heads(len(racks), switches)]
    return heads


def _by_matching(pairs: WeightedPairs, switches: int) -> Ints:
    """Returns heads in which each switch in turn has the matching that gains most. Further circuits gain less."""
    n = len(pairs.starts) - 1
    senders = pairs.senders
    have = np.zeros(len(senders))
    heads = np.empty((n, switches), np.int64)
    for switch in range(switches):
        with_one_more = np.maximum(1, pairs.circuits / (have + 1))
        as_it_is = np.where(have > 0, np.maximum(1, pairs.circuits / np.maximum(have, 1)), 2 * with_one_more)
        gain = np.zeros((n, n))
        # The small part makes a further circuit better than an idle port.
        gain[senders, pairs.receivers] = pairs.weight * (as_it_is - with_one_more + 1e-3 / (have + 1))
        _, heads[:, switch] = linear_sum_assignment(gain, maximize=True)
        have += heads[senders, switch] == pairs.receivers
    return heads


def _join_parts(heads: Ints, objective: _Objective) -> bool:
    """Joins the components in a ring, by the circuit that each misses least. Returns False if there is only one."""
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
        losses.append(np.bincount(part_of, _costs(without, objective)))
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


@kernel
def _reach(heads: Ints, source: int, max_hops: int, distance: Ints, queue: Ints) -> int:
    """Sets `distance`, which was -1, for the racks in queue[:count], and returns count."""
    distance[source] = 0
    queue[0] = source
    taken, count = 0, 1
    while taken < count < len(heads) and distance[queue[taken]] < max_hops:
        rack = queue[taken]
        taken += 1
        for port in range(heads.shape[1]):
            head = heads[rack, port]
            if distance[head] < 0:
                distance[head] = distance[rack] + 1
                queue[count] = head
                count += 1
    return count


@kernel
def _cost_from(heads: Ints, source: int, objective: _Objective, distance: Ints, queue: Ints) -> float:
    pairs = objective.pairs
    if pairs.starts[source] == pairs.starts[source + 1]:
        return 0.0
    count = _reach(heads, source, objective.max_hops, distance, queue)
    cost = 0.0
    for pair in range(pairs.starts[source], pairs.starts[source + 1]):
        receiver = pairs.receivers[pair]
        hops = distance[receiver]
        if hops < 0:
            cost += objective.unreached[pair]
            continue
        capacity = _RELAYED_CAPACITY
        if hops == 1:
            capacity = 0.0
            for port in range(heads.shape[1]):
                capacity += heads[source, port] == receiver
        cost += pairs.weight[pair] * max(hops, pairs.circuits[pair] / capacity)
    for index in range(count):
        distance[queue[index]] = -1
    return cost


@kernel
def _costs(heads: Ints, objective: _Objective) -> Floats:
    """Returns the cost [n] of each rack's pairs."""
    n = len(heads)
    distance, queue, found = np.full(n, -1), np.empty(n, np.int64), np.empty(n)
    for source in range(n):
        found[source] = _cost_from(heads, source, objective, distance, queue)
    return found


@kernel
def _tails_of(heads: Ints) -> Ints:
    tails = np.empty_like(heads)
    filled = np.zeros(len(heads), np.int64)
    for rack in range(len(heads)):
        for head in heads[rack]:
            tails[head, filled[head]] = rack
            filled[head] += 1
    return tails


@kernel
def _replace(ends: Ints, old: int, new: int) -> None:
    for port in range(len(ends)):
        if ends[port] == old:
            ends[port] = new
            return


@kernel
def _trade(heads: Ints, tails: Ints, one: int, its_head: int, other: int, others_head: int) -> None:
    _replace(heads[one], its_head, others_head)
    _replace(heads[other], others_head, its_head)
    _replace(tails[its_head], one, other)
    _replace(tails[others_head], other, one)


@kernel
def _anneal(heads: Ints, objective: _Objective, stay_connected: bool, work: int, heat: float, seed: int) -> None:
    """Anneals `heads` in place, for about `work` steps of search through the circuits.

    At first a move that costs `heat` more is often taken. With `stay_connected`, none may split the racks in two.
    """
    np.random.seed(seed)
    pairs, max_hops = objective.pairs, objective.max_hops
    n, switches = heads.shape
    tails = _tails_of(heads)
    cost = _costs(heads, objective)
    new_cost = np.empty(n)
    distance, queue = np.full(n, -1), np.empty(n, np.int64)
    touched, is_touched = np.empty(n, np.int64), np.zeros(n, np.bool_)
    spent = 0
    while spent < work:
        spent += switches
        pair = np.random.randint(len(pairs.senders))
        one, others_head = pairs.senders[pair], pairs.receivers[pair]
        if max_hops > 1 and np.random.random() > _DIRECT_MOVES:
            others_head = tails[others_head, np.random.randint(switches)]
        its_head = heads[one, np.random.randint(switches)]
        other = tails[others_head, np.random.randint(switches)]
        if one in (other, others_head) or its_head == others_head:
            continue
        # Only racks that reach one of the two senders with a hop to spare can tell the difference.
        count = 0
        for sender in (one, other):
            for index in range(_reach(tails, sender, max_hops - 1, distance, queue)):
                rack = queue[index]
                distance[rack] = -1
                if not is_touched[rack]:
                    is_touched[rack] = True
                    touched[count] = rack
                    count += 1
        _trade(heads, tails, one, its_head, other, others_head)
        change = 0.0
        for rack in touched[:count]:
            is_touched[rack] = False
            new_cost[rack] = _cost_from(heads, rack, objective, distance, queue)
            change += new_cost[rack] - cost[rack]
            spent += switches * (1 + pairs.starts[rack + 1] - pairs.starts[rack])
        is_taken = change <= -heat * (1 - spent / work) * np.log(np.random.random() + TINY)
        if is_taken and stay_connected:
            reached = _reach(heads, 0, n, distance, queue)
            distance[:] = -1
            is_taken = reached == n
            spent += n
        if is_taken:
            for rack in touched[:count]:
                cost[rack] = new_cost[rack]
        else:
            _trade(heads, tails, one, others_head, other, its_head)
