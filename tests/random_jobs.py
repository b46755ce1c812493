"""Seeded jobs on a grid of ranks, with every kind of call."""

import numpy as np

from tests.harness import group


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
