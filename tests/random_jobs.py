"""Seeded jobs on a grid of ranks, with every kind of call."""

from collections import defaultdict

import numpy as np

from tests.harness import group
from tests.naive_simulator import Call, Site


def _collective(rng, ranks, name, size, style):
    members, count = group(ranks, name=name), len(ranks)
    if style == "uneven":
        rows = (rng.random((count, count)) * size * (rng.random((count, count)) < 0.8)).astype(int).tolist()
        return {rank: ("all_to_all", members, sum(row), None, tuple(row)) for rank, row in zip(ranks, rows)}
    if style == "uneven gather":
        splits = tuple(rng.integers(0, size, count).tolist())
        return dict.fromkeys(ranks, ("all_gather", members, sum(splits), None, splits))
    root = int(rng.choice(ranks)) if style == "broadcast" else None
    return dict.fromkeys(ranks, (style, members, size, root, None))


def random_job(rng):
    """Each rank's calls; and the job's collectives in an order that all ranks keep, each as its calls by rank."""
    grid = np.arange(int(rng.integers(2, 4)) * int(rng.integers(2, 5)))
    grid = grid.reshape(2 if len(grid) % 2 == 0 else 3, -1)
    world, script = group(range(grid.size)), []
    for _ in range(rng.integers(2, 6)):
        size, block = int(10 ** rng.uniform(3, 9)), []
        style = rng.choice(["all_reduce", "all_gather", "all_to_all", "broadcast", "uneven", "uneven gather", "send"])
        if style == "send":
            for sender, receiver in zip(*rng.permutation(grid)[:2].tolist()):
                block.append(
                    {sender: ("send", world, size, receiver, None), receiver: ("recv", world, size, sender, None)}
                )
        else:
            name, lines = [("row", grid), ("column", grid.T), ("all", grid.reshape(1, -1))][rng.integers(3)]
            block = [_collective(rng, ranks, name, size, str(style)) for ranks in lines.tolist() if rng.random() < 0.9]
        script += block * int(rng.integers(1, 3))
    script *= int(rng.integers(1, 3))
    return [[calls[rank] for calls in script if rank in calls] for rank in range(grid.size)], script


def _calls_on(rng, grid, alike):
    """Returns one call for each rank of the grid, or a send and a receive. If `alike`, all lines make the same."""
    style = str(rng.choice(["all_reduce", "all_gather", "all_to_all", "broadcast", "uneven", "uneven gather", "send"]))
    axis = int(rng.choice([0, 1, 2, 2, grid.ndim]))
    lines = grid.reshape(1, -1) if axis == grid.ndim else np.moveaxis(grid, axis, -1).reshape(-1, grid.shape[axis])
    seed, calls = rng.integers(2**32), defaultdict(list)
    for ranks in lines.tolist():
        own = np.random.default_rng(seed) if alike else rng
        size, name = int(10 ** own.uniform(6, 9)), f"axis {axis}, {own.integers(2)}"
        if style != "send":
            for rank, call in _collective(own, ranks, name, size, style).items():
                calls[rank].append(call)
            continue
        members, is_ring = group(ranks, name=name), own.random() < 0.5
        hops = list(zip(ranks, ranks[1:] + ranks[:is_ring]))
        for sender, receiver in hops:
            calls[sender].append(("send", members, size, receiver, None))
        for sender, receiver in hops:
            calls[receiver].append(("recv", members, size, sender, None))
    return calls


def random_timed_job(rng, *, alike):
    """Returns programs and a site, as naive_simulator.py takes them. If `alike`, most ranks have twins."""
    grid = np.arange(np.prod(shape := (2, int(rng.integers(2, 4)), int(rng.choice([2, 2, 3]))))).reshape(shape)
    a_host = int(rng.choice([1, 2, shape[2], shape[2]]))
    hosts = [f"h{rank // a_host}" for rank in range(grid.size)]
    hosts_a_rack = int(rng.choice([1, 2, grid.size // 2]).clip(max=grid.size // a_host // 2))
    racks = [rank // a_host // hosts_a_rack for rank in range(grid.size)]
    limits = [rng.choice(values).item() for values in ([np.inf, 2e10, 5e10], [np.inf, 1e11], [0, 1e-5, 1e-3])]
    site = Site(hosts, racks, str(rng.choice(["nccl-ring", "nccl-tree", "direct"])), *limits)
    calls, clocks_s = [[] for _ in hosts], np.zeros(grid.size)

    def drawn_s(most_s):
        """Ranks with twins differ only along the first axis, as the stages of a pipeline do."""
        values = rng.uniform(0, most_s, (rng.integers(1, 3), 1, 1) if alike else shape) * (rng.random() < 0.7)
        return np.broadcast_to(values, shape).ravel()

    for _ in range(rng.integers(3, 9)):
        clocks_s = clocks_s + drawn_s(0.004)
        needed_s, blocks = clocks_s + drawn_s(0.02), rng.random() < 0.5
        for rank, own in _calls_on(rng, grid, alike).items():
            for call in own:
                is_blocking = blocks and call is own[-1]  # a ring of blocking sends would never start
                calls[rank].append(Call(*call, clocks_s[rank].item(), None if is_blocking else needed_s[rank].item()))
    ends_s = [max(call.needed_s or call.at_s for call in own) for own in calls] + drawn_s(0.004)
    return list(zip(calls, ends_s.tolist())), site
