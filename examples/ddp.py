"""A small regression model under DistributedDataParallel."""

import argparse
import time

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel


def train(steps: int, width: int) -> None:
    torch.manual_seed(0)
    teacher = torch.randn(width, 1) / width**0.5
    layers = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
    model = DistributedDataParallel(layers)
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-3)
    torch.manual_seed(1 + dist.get_rank())
    for step in range(steps):
        inputs = torch.randn(1024, width)
        loss = nn.functional.mse_loss(model(inputs), inputs @ teacher)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if dist.get_rank() == 0:
            print(f"step {step} loss {loss.item()!r}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--width", type=int, default=512)
    arguments = parser.parse_args()
    dist.init_process_group("gloo")
    train(arguments.steps, arguments.width)  # the model is freed first: torch can hang if it outlives its group
    time.sleep(0.2)  # torch can abort at exit if a gloo thread is still releasing the last tensor
    dist.destroy_process_group()
