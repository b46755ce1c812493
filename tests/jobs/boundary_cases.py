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


def signal(floats):
    (dist.recv if dist.get_rank() else dist.send)(torch.ones(floats), 1 - dist.get_rank())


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
    return lambda last: (last(), optimizer.step())


def compiled_optimizer(model, plugin):
    step = torch.compile(torch.optim.Adam(model.parameters()).step, backend="eager")
    return lambda last: (backward(model), last(), step())


def manual(model, plugin):
    inner = plain(model, plugin)
    return lambda last: ([inner(lambda: None) for _ in range(3)], last(), plugin.step())


def step_from_a_hook(model, plugin):
    hooks = [
        register_optimizer_step_post_hook(lambda *_: plugin.step()),
        register_optimizer_step_post_hook(lambda *_: None),
    ]
    iterate, done = plain(model, plugin), []
    return lambda last: (iterate(last), done.append(1), len(done) == 4 and [hook.remove() for hook in hooks])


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
    "disagree": lambda model, plugin: lambda last: (last(), dist.get_rank() or plugin.step()),
}

dist.init_process_group("gloo")
for name, case in CASES.items():
    config = {"capture": {"optimizer_steps_per_iteration": 2 if name == "gan" else None}}
    with spectra_torch.attach(
        config, Path(sys.argv[1], name), capture_only=name not in ("manual", "disagree")
    ) as plugin:
        iterate = case(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)), plugin)
        for iteration in range(4):
            signal(iteration + 1)
            iterate(lambda: signal(100 * (iteration + 1)))  # noqa: B023
    dist.barrier()
del iterate
gc.collect()
leave_group()
