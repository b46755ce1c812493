"""Each case attaches afresh and runs 4 iterations. Iteration i sends i + 1 floats first, and 100 times that last."""

import gc
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from leaving import leave_group
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.optim import SGD
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.checkpoint import checkpoint

import spectra_torch

ITERATIONS = 4


def signal(floats):
    if dist.get_rank() == 0:
        dist.send(torch.ones(floats), 1)
    else:
        dist.recv(torch.ones(floats), 0)


def backward(model):
    model(torch.ones(2, 4, requires_grad=True)).sum().backward()


class Subclass(SGD):
    def step(self):
        super().step()
        self.last()


def plain(model, plugin, forward=None, micro_batches=1):
    optimizer = SGD(model.parameters(), lr=0.01)

    def iterate(last):
        for _ in range(micro_batches):
            backward(forward or model)
        last()
        optimizer.step()

    return iterate


def two(model, plugin, make=lambda parameters: SGD(parameters, lr=0.01), between=lambda model: None):
    first, second = make(model[0].parameters()), make(model[1].parameters())

    def iterate(last):
        backward(model)
        first.step()
        between(model)
        last()
        second.step()

    return iterate


def subclass(model, plugin):
    SGD(model.parameters(), lr=0.01)  # makes torch hook the parent's step() too
    optimizer = Subclass(model.parameters(), lr=0.01)

    def iterate(last):
        optimizer.last = last
        backward(model)
        optimizer.step()

    return iterate


def in_backward(model, plugin):
    for parameter in model.parameters():
        optimizer = SGD([parameter], lr=0.01)
        parameter.register_post_accumulate_grad_hook(lambda _, optimizer=optimizer: optimizer.step())

    def iterate(last):
        inputs = torch.ones(2, 4, requires_grad=True)
        inputs.register_hook(lambda _: last())
        model(inputs).sum().backward()

    return iterate


def no_autograd(model, plugin):
    optimizer = SGD(model.parameters(), lr=0.01)

    def iterate(last):
        last()
        optimizer.step()

    return iterate


def compiled_optimizer(model, plugin):
    step = torch.compile(torch.optim.Adam(model.parameters()).step, backend="eager")

    def iterate(last):
        backward(model)
        last()
        step()

    return iterate


def manual(model, plugin):
    inner = plain(model, plugin)

    def iterate(last):
        for _ in range(3):
            inner(lambda: None)
        last()
        plugin.step()

    return iterate


def step_from_a_hook(model, plugin):
    hooks = [
        register_optimizer_step_post_hook(lambda *_: plugin.step()),
        register_optimizer_step_post_hook(lambda *_: None),
    ]
    inner = plain(model, plugin)
    done = 0

    def iterate(last):
        nonlocal done
        inner(last)
        done += 1
        if done == ITERATIONS:
            for hook in hooks:
                hook.remove()

    return iterate


def only_rank_0_steps(model, plugin):
    def iterate(last):
        last()
        if dist.get_rank() == 0:
            plugin.step()

    return iterate


def zero(parameters):
    return ZeroRedundancyOptimizer(parameters, SGD, lr=0.01)


CASES = {
    "accumulation": lambda model, plugin: plain(model, plugin, micro_batches=3),
    "checkpoint": lambda model, plugin: plain(model, plugin, lambda x: checkpoint(model, x, use_reentrant=True)),
    "compiled": lambda model, plugin: plain(model, plugin, torch.compile(model, backend="aot_eager")),
    "compiled_optimizer": compiled_optimizer,
    "two": two,
    "zero": lambda model, plugin: two(model, plugin, zero),
    "subclass": subclass,
    "in_backward": in_backward,
    "no_autograd": no_autograd,
    "gan": lambda model, plugin: two(model, plugin, between=backward),
    "manual": manual,
    "hooked": step_from_a_hook,
    "none": lambda model, plugin: lambda last: last(),
    "disagree": only_rank_0_steps,
}

dist.init_process_group("gloo")
for name, case in CASES.items():
    config = {"capture": {"optimizer_steps_per_iteration": 2 if name == "gan" else None}}
    with spectra_torch.attach(
        config, Path(sys.argv[1], name), capture_only=name not in ("manual", "disagree")
    ) as plugin:
        iterate = case(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)), plugin)
        for iteration in range(ITERATIONS):
            signal(iteration + 1)
            iterate(lambda: signal(100 * (iteration + 1)))  # noqa: B023
    dist.barrier()
del iterate
gc.collect()
leave_group()
