"""Two iterations under ExecutionTraceObserver and the profiler, while our own capture runs too."""

import sys

import torch
import torch.distributed as dist
from leaving import leave_group
from torch.profiler import ExecutionTraceObserver, profile, schedule

dist.init_process_group("gloo")
rank = dist.get_rank()
folder = sys.argv[1]
weight = torch.ones(30, requires_grad=True)
optimizer = torch.optim.SGD([weight], lr=0.1)
with profile(
    record_shapes=True,
    execution_trace_observer=ExecutionTraceObserver().register_callback(f"{folder}/execution/rank{rank}.json"),
    schedule=schedule(wait=0, warmup=0, active=2, repeat=1),
    on_trace_ready=lambda done: done.export_chrome_trace(f"{folder}/profiler/{rank}.json"),
) as profiler:
    for step in range(2):
        weight.sum().backward()
        dist.all_reduce(weight.grad)
        rows = [1 + step, 2, 0]
        dist.all_to_all_single(torch.ones(3 * rows[rank], 2), torch.ones(sum(rows), 2), [rows[rank]] * 3, rows)
        dist.broadcast(torch.ones(7, dtype=torch.float64), 1)
        dist.all_gather([torch.ones(5) for _ in range(3)], torch.ones(5))
        dist.reduce_scatter_tensor(torch.ones(4), torch.ones(12))
        if rank == 1:
            dist.send(torch.ones(9), 2)
        if rank == 2:
            dist.recv(torch.ones(9), 1)
        optimizer.step()
        profiler.step()
leave_group()
