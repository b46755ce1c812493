"""mp.spawn with a data loader, and no mention of the product. Arguments: init method, then how workers start."""

import sys

import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from leaving import leave_group


def loaded_plugin():
    return "spectra_torch.rank.plugin" in sys.modules


def collate(batch):
    return loaded_plugin()


def train(rank, init_method):
    dist.init_process_group("gloo", init_method=init_method, rank=rank, world_size=2)
    weight = torch.ones(50, requires_grad=True)
    optimizer = torch.optim.SGD([weight], lr=0.1)
    loader = torch.utils.data.DataLoader(
        range(4), num_workers=1 - rank, collate_fn=collate, multiprocessing_context=None if rank else sys.argv[2]
    )
    seen = []
    for in_worker in loader:
        seen.append(in_worker)
        weight.square().sum().backward()
        dist.all_reduce(weight.grad)
        optimizer.step()
    if rank == 0:
        print(f"worker attached: {any(seen)}")
    leave_group()


if __name__ == "__main__":
    mp.spawn(train, args=(sys.argv[1],), nprocs=2)
    print(f"launcher attached: {loaded_plugin()}")
