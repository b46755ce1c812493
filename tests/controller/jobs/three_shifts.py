"""On four ranks, three all-to-alls a step, each to another peer. Arguments: steps, and the pause before each."""

import sys
import time

import torch
import torch.distributed as dist
from leaving import leave_group

dist.init_process_group("gloo")
rank = dist.get_rank()
weight = torch.ones(2500, requires_grad=True)
optimizer = torch.optim.SGD([weight], lr=0.1)
for step in range(int(sys.argv[1])):
    weight.sum().backward()
    for shift in (1, 2, 3):
        time.sleep(float(sys.argv[2]))
        sent = [2500 * (peer == (rank + shift) % 4) for peer in range(4)]
        received = [2500 * (peer == (rank - shift) % 4) for peer in range(4)]
        if rank == 0:
            print("launch", step, shift, time.time(), flush=True)
        dist.all_to_all_single(torch.empty(2500), weight.detach(), received, sent)
    time.sleep(float(sys.argv[2]))
    optimizer.step()
leave_group()
