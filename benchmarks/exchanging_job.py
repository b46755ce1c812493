"""A gloo job of known traffic: three all-to-alls and an all-reduce a step, with a sleep for compute before each.

Rank 0 prints how long each step took by its own clock.
"""

import argparse
import time

import numpy as np
import torch
import torch.distributed as dist

COMPUTE_S = 0.1
COLLECTIVES = 4


def traffic(pattern: str, ranks: int, rng: np.random.Generator, megabytes: float) -> np.ndarray:
    """Floats [sender, receiver]. Sparse: most of a rank's bytes go to one peer, and the rest to two more."""
    if pattern == "sparse":
        order = rng.permutation(ranks)
        shifts = rng.choice(np.arange(1, ranks), 3, replace=False)
        shares = sum(share * np.roll(np.eye(ranks), by, axis=1) for share, by in zip((0.7, 0.2, 0.1), shifts))
        shares = shares[order][:, order] * rng.uniform(0.8, 1, (ranks, ranks))
    else:
        shares = rng.lognormal(0, 0.3, ranks) * (1 - np.eye(ranks)) / (ranks - 1)
    return (shares * megabytes * 1e6 / 4).astype(int)


def train(pattern: str, steps: int, megabytes: float, seed: int) -> None:
    rank, ranks = dist.get_rank(), dist.get_world_size()
    rng = np.random.default_rng(seed)
    matrices = [traffic(pattern, ranks, rng, megabytes) for _ in range(COLLECTIVES - 1)]
    buffers = [(torch.empty(sizes[:, rank].sum()), torch.ones(sizes[rank].sum())) for sizes in matrices]
    weight = torch.zeros(int(megabytes * 1e6 / 8), requires_grad=True)
    optimizer = torch.optim.SGD([weight], lr=0.1)
    for step in range(steps):
        began = time.perf_counter()
        for sizes, (received, sent) in zip(matrices, buffers):
            time.sleep(COMPUTE_S)
            dist.all_to_all_single(received, sent, sizes[:, rank].tolist(), sizes[rank].tolist())
        optimizer.zero_grad()
        (weight - rank).square().mean().backward()
        time.sleep(COMPUTE_S)
        dist.all_reduce(weight.grad)
        optimizer.step()
        if rank == 0:
            print(f"step {step} took {time.perf_counter() - began}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", choices=["sparse", "dense"])
    parser.add_argument("--steps", type=int, default=8)
    parser.add_argument("--megabytes", type=float, default=3, help="that a rank sends in an all-to-all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    dist.init_process_group("gloo")
    train(arguments.pattern, arguments.steps, arguments.megabytes, arguments.seed)
    time.sleep(0.2)  # torch can abort at exit if a gloo thread is still releasing the last tensor
    dist.destroy_process_group()
