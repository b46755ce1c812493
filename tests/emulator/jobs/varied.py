"""DDP's buckets, an all-to-all in subgroups, and in step 5 a send that no forecast has. Argument: steps."""

import json
import os
import socket
import subprocess
import sys

import torch
import torch.distributed as dist
from leaving import leave_group
from torch import nn

os.environ["MASTER_ADDR"] = "localhost"  # as many scripts for one machine do
dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
halves = [dist.new_group(list(range(first, ranks, 2))) for first in (0, 1)]
if rank == ranks - 1 and os.environ["GLOO_SOCKET_IFNAME"] != "lo":
    routes = json.loads(subprocess.check_output(["ip", "-json", "route"]))
    print("host", json.dumps([socket.if_nameindex(), [route["dst"] for route in routes]]), flush=True)

torch.manual_seed(0)
layers = nn.Sequential(*(nn.Linear(128, 128) for _ in range(4)))
model = nn.parallel.DistributedDataParallel(layers, bucket_cap_mb=0.1)
optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
torch.manual_seed(1 + rank)
for step in range(int(sys.argv[1])):
    batch = torch.empty(ranks * 64, 128)
    dist.all_to_all_single(batch, torch.randn_like(batch), group=halves[rank % 2])
    if step == 5 and rank == 0:
        dist.send(batch.repeat(4, 1), ranks - 1)
    if step == 5 and rank == ranks - 1:
        dist.recv(batch.repeat(4, 1), 0)
    loss = model(batch).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if rank == 0:
        print(f"step {step} loss {loss.item()!r}", flush=True)
leave_group()
