"""Four ranks whose traffic is easy to work out. With ATTACH set, it attaches itself."""

import os
import sys
import time

import torch
import torch.distributed as dist
from leaving import leave_group


def attach_if(moment):
    if os.environ.get("ATTACH") == moment:
        import spectra_torch

        spectra_torch.attach(config={"topology": {"ranks_per_rack": 1}}, out=sys.argv[1])


attach_if("before")
dist.init_process_group("gloo")
attach_if("after")
rank = dist.get_rank()
odd = dist.new_group([1, 3])
weight = torch.ones(1, requires_grad=True)
optimizer = torch.optim.SGD([weight], lr=0.1)
for step in range(6):
    # Rank a sends (a + 2b + step) % 4 rows of 5 floats to rank b; rank 2 sends none.
    rows = [[(a + 2 * b + step) % 4 if a != 2 else 0 for b in range(4)] for a in range(4)]
    received = [row[rank] for row in rows]
    dist.all_to_all_single(torch.empty(sum(received), 5), torch.ones(sum(rows[rank]), 5), received, rows[rank])
    if rank == 3:
        dist.send(torch.ones(100, dtype=torch.int16), 1, group=odd)
    if rank == 1:
        dist.recv(torch.empty(100, dtype=torch.int16), 3, group=odd)
    (weight * 2).sum().backward()
    optimizer.step()
    time.sleep(0.05)
if rank == 0:
    dist.send(torch.ones(3), 1)
if rank == 1:
    dist.recv(torch.ones(3), 0)
dist.barrier()
leave_group()
