"""Rank 0 of 40, on torch's fake backend: a group too wide to run here."""

import sys

import torch
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

import spectra_torch

if sys.argv[2:]:
    del torch._C._current_graph_task_id
with spectra_torch.attach(out=sys.argv[1], capture_only=True):
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=40)
    dist.all_to_all_single(torch.ones(780, 2), torch.ones(780, 2), list(range(40)), list(range(40)))
    dist.all_to_all([torch.ones(size) for size in range(40)], [torch.ones(size) for size in range(40)])
    spectra_torch.attach().step()  # as the Lightning callback does
print("trained")
