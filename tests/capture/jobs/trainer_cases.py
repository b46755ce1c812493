"""Two iterations of each kind of parallel training."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.pipelining import PipelineStage, ScheduleGPipe
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

sys.path.append(str(Path(__file__).parents[3] / "examples"))
import moe

WIDTH = 768
MESH = init_device_mesh("cpu", (dist.get_world_size(),))


def layers():
    return nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH))


def train(model):
    for _ in range(2):
        model(torch.randn(512, WIDTH)).square().mean().backward()


def pipeline():
    rank, ranks = dist.get_rank(), dist.get_world_size()
    example = torch.randn(256, WIDTH, requires_grad=True)
    stage = PipelineStage(layers(), rank, ranks, torch.device("cpu"), input_args=example, output_args=example)
    schedule = ScheduleGPipe(stage, 4, loss_fn=nn.functional.mse_loss)
    batch = torch.randn(1024, WIDTH, requires_grad=True)
    for _ in range(2):
        inputs = [batch] if rank == 0 else []
        schedule.step(*inputs, target=batch if rank == ranks - 1 else None)


CASES = {
    "ddp": lambda: train(DistributedDataParallel(layers())),
    "fsdp2": lambda: train(fully_shard(layers(), mesh=MESH)),
    "tensor": lambda: train(parallelize_module(layers(), MESH, {"0": ColwiseParallel(), "2": RowwiseParallel()})),
    "pipeline": pipeline,
    "moe": lambda: moe.train(2, 2048),
}
