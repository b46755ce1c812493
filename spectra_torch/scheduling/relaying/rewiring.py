"""A local search over circuits, by a cheap stand-in for their time: each pair's weight times its hops.

Circuits are `heads` [n, switches], each rack's receivers in no order; a rack's own number is an idle port. Every move
makes two circuits trade their receivers, so each rack keeps as many ports in as out.
"""

from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats, Ints
from spectra_torch.scheduling.jit import kernel

# A pair with no circuit of its own is taken to get this much of one by relaying. With less, a pair that could fill
# several circuits would always get its own; with more, never.
_RELAYED_CAPACITY = 0.5
# Of the moves tried, the share that joins a pair with demand. The rest join any two racks near one, to open relays.
_DIRECT_MOVES = 0.6


class Wishes(NamedTuple):
    """Rack i's pairs are starts[i]:starts[i + 1]."""

    starts: Ints  # [n + 1]
    receivers: Ints  # [m]
    weight: Floats  # [m]: how much the pair's hops matter
    circuits: Floats  # [m]: how many it would fill if its round ran at the speed of a packet network
    unreached: Floats  # [m]: its cost with no path within the limit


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
def _cost_from(heads: Ints, source: int, wishes: Wishes, max_hops: int, distance: Ints, queue: Ints) -> float:
    if wishes.starts[source] == wishes.starts[source + 1]:
        return 0.0
    count = _reach(heads, source, max_hops, distance, queue)
    cost = 0.0
    for pair in range(wishes.starts[source], wishes.starts[source + 1]):
        receiver = wishes.receivers[pair]
        hops = distance[receiver]
        if hops < 0:
            cost += wishes.unreached[pair]
            continue
        capacity = _RELAYED_CAPACITY
        if hops == 1:
            capacity = 0.0
            for port in range(heads.shape[1]):
                capacity += heads[source, port] == receiver
        cost += wishes.weight[pair] * max(hops, wishes.circuits[pair] / capacity)
    for index in range(count):
        distance[queue[index]] = -1
    return cost


@kernel
def costs(heads: Ints, wishes: Wishes, max_hops: int) -> Floats:
    """[n]: the cost of each rack's pairs."""
    n = len(heads)
    distance, queue, found = np.full(n, -1), np.empty(n, np.int64), np.empty(n)
    for source in range(n):
        found[source] = _cost_from(heads, source, wishes, max_hops, distance, queue)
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
def rewire(heads: Ints, wishes: Wishes, max_hops: int, stay_connected: bool, work: int, heat: float, seed: int) -> None:
    """Anneals `heads` in place, for about `work` steps of search through the circuits.

    At first a move that costs `heat` more is often taken. With `stay_connected`, none may split the racks in two.
    """
    np.random.seed(seed)
    n, switches = heads.shape
    tails = _tails_of(heads)
    cost = costs(heads, wishes, max_hops)
    new_cost = np.empty(n)
    distance, queue = np.full(n, -1), np.empty(n, np.int64)
    touched, is_touched = np.empty(n, np.int64), np.zeros(n, np.bool_)
    senders = np.searchsorted(wishes.starts, np.arange(len(wishes.receivers)), "right") - 1
    spent = 0
    while spent < work:
        spent += switches
        pair = np.random.randint(len(senders))
        one, others_head = senders[pair], wishes.receivers[pair]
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
            new_cost[rack] = _cost_from(heads, rack, wishes, max_hops, distance, queue)
            change += new_cost[rack] - cost[rack]
            spent += switches * (1 + wishes.starts[rack + 1] - wishes.starts[rack])
        is_taken = change <= -heat * (1 - spent / work) * np.log(np.random.random() + 1e-300)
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
