"""Two pipeline stages, [0, 1] and [2, 3]. Each has an expert layer and is data parallel within itself."""

import torch
import torch.distributed as dist
from leaving import leave_group

dist.init_process_group("gloo")
rank = dist.get_rank()
first = rank < 2
other = (rank + 2) % 4


def group_of_my_stage():
    """Every rank must take part in making both groups."""
    first_stage = dist.new_group([0, 1])
    second_stage = dist.new_group([2, 3])
    return first_stage if first else second_stage


experts = group_of_my_stage()
replicas = group_of_my_stage()
weight = torch.ones(3000, requires_grad=True)
optimizer = torch.optim.SGD([weight], lr=0.1)


def route():
    dist.all_to_all_single(torch.empty(2000), torch.ones(2000), group=experts)


for _ in range(6):
    if first:
        route()
        dist.send(torch.ones(5000), other)
        dist.recv(torch.empty(7000), other)
        route()
    else:
        dist.recv(torch.empty(5000), other)
        route()
        route()
        dist.send(torch.ones(7000), other)
    weight.sum().backward()
    dist.all_reduce(weight.grad, group=replicas)
    optimizer.step()
leave_group()
