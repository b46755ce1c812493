"""Training at a set pace. Arguments: steps, and seconds a step."""

import sys
import time

import torch
import torch.distributed as dist
from leaving import leave_group


def train(steps, pace_s, before_step=lambda step: None):
    """Each step, every rank sends 400 bytes to the next rank and 200 to the one after."""
    rank = dist.get_rank()
    ranks = dist.get_world_size()
    sent = [{1: 100, 2: 50}.get((peer - rank) % ranks, 0) for peer in range(ranks)]
    received = [{1: 100, 2: 50}.get((rank - peer) % ranks, 0) for peer in range(ranks)]
    torch.manual_seed(rank)
    weight = torch.randn(sum(sent), requires_grad=True)
    optimizer = torch.optim.SGD([weight], lr=0.1)
    for step in range(steps):
        before_step(step)
        began = time.time()
        target = torch.empty(sum(received))
        dist.all_to_all_single(target, weight.detach(), received, sent)
        loss = (weight - target).square().mean()
        optimizer.zero_grad()
        loss.backward()
        time.sleep(pace_s)
        optimizer.step()
        if rank == 0:
            print(f"step {step} loss {loss.item()!r}\nbegan {began}", flush=True)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    train(int(sys.argv[1]), float(sys.argv[2]))
    leave_group()
