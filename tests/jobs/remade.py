"""Makes its process group twice, each time with a store of its own. Arguments: rank, run folder, two ports."""

import sys
import weakref

import torch._dynamo  # noqa: F401  # if first imported later, it would itself hold the first group
import torch.distributed as dist
from leaving import leave_group
from paced import train

import spectra_torch


def twice(rank, out, ports):
    spectra_torch.attach(out=out)
    for port in ports:
        dist.init_process_group("gloo", init_method=f"tcp://127.0.0.1:{port}", rank=rank, world_size=2)
        group = weakref.ref(dist.group.WORLD)
        train(4, 0.05)
        dist.barrier()
        leave_group()
        assert group() is None


if __name__ == "__main__":
    twice(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
