"""What capture costs a rank: per collective, per step and in memory.

Each is measured beside the same work without us. A world of one rank keeps the network's noise out.
"""

import multiprocessing
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import psutil
import torch
import torch.distributed as dist

import spectra_torch
from benchmarks.targets import Targets

COLLECTIVES_PER_STEP = 20
CALLS = 2000
Job = Callable[[], AbstractContextManager[Callable[[], None]]]
Setting = Callable[[], AbstractContextManager[Any]]


@contextmanager
def captured() -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as out, spectra_torch.attach(out=out, capture_only=True) as plugin:
        yield plugin


@contextmanager
def bare_redispatch() -> Iterator[None]:
    below = torch._C._dispatch_keyset_full_after(torch._C.DispatchKey.BackendSelect)
    library = torch.library.Library("c10d", "IMPL")

    def passing_on(redispatch: Any) -> Any:
        return lambda keyset, *args, **kwargs: redispatch(keyset & below, *args, **kwargs)

    for name in ("allreduce_", "alltoall_base_"):
        library.impl(
            name, passing_on(getattr(torch.ops.c10d, name).default.redispatch), "BackendSelect", with_keyset=True
        )
    yield
    library._destroy()


def _serve(pipe: Connection, setting: Setting, job: Job) -> None:
    torch.set_num_threads(1)
    with job() as work, setting():
        while pipe.recv():
            began = time.perf_counter()
            work()
            pipe.send((time.perf_counter() - began, psutil.Process().memory_info().rss / 1e6))


def side_by_side(settings: list[Setting], job: Job, turns: int, instances: int) -> np.ndarray:
    """[setting, turn] -> seconds and resident MB. Each setting is a process, and they take turns.

    Several `instances` of each average out where a process happens to lie in memory.
    """
    context, results = multiprocessing.get_context("spawn"), [[] for _ in settings]
    for _ in range(instances):
        pipes = [context.Pipe() for _ in settings]
        workers = [context.Process(target=_serve, args=(p[1], s, job)) for p, s in zip(pipes, settings)]
        for worker in workers:
            worker.start()
        for turn in range(turns):
            for index in sorted(range(len(settings)), reverse=bool(turn % 2)):
                pipes[index][0].send(True)
                results[index].append(pipes[index][0].recv())
        for (pipe, _), worker in zip(pipes, workers):
            pipe.send(False)
            worker.join()
    return np.array(results)


@contextmanager
def training(products: int, steps: int = 1) -> Iterator[Callable[[], None]]:
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    weight = torch.ones(256, requires_grad=True)
    optimizer, square = torch.optim.SGD([weight], lr=1e-6), torch.ones(512, 512)
    result = torch.empty_like(square)

    def work() -> None:
        for _ in range(steps):
            optimizer.zero_grad()
            weight.sum().backward()
            for _ in range(products):
                torch.mm(square, square, out=result)
            for _ in range(COLLECTIVES_PER_STEP):
                dist.all_reduce(weight.grad)
            optimizer.step()

    yield work


@contextmanager
def collectives(op: str) -> Iterator[Callable[[], None]]:
    """On torch's fake backend, so that microseconds are not lost among gloo's threads."""
    from torch.testing._internal.distributed.fake_pg import FakeStore

    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=8)
    tensor, output, splits = torch.ones(36, 4), torch.ones(36, 4), list(range(1, 9))
    optimizer = torch.optim.SGD([torch.ones(1, requires_grad=True)], lr=0.1)
    exchange = partial(dist.all_to_all_single, output, tensor, splits, splits)
    call = partial(dist.all_reduce, tensor) if op == "all_reduce" else exchange

    def work() -> None:
        optimizer.step()  # so that encoding the trace counts too
        for _ in range(CALLS):
            call()

    yield work


def products_in(seconds: float) -> int:
    torch.set_num_threads(1)
    square = torch.ones(512, 512)
    return round(seconds / min(timeit.repeat(lambda: square @ square, number=1, repeat=30)))


if __name__ == "__main__":
    targets = Targets()
    for op in ("all_reduce", "uneven all_to_all"):
        times = side_by_side([nullcontext, bare_redispatch, captured], partial(collectives, op), 60, 2)[..., 0]
        none, bare, ours = times / CALLS * 1e6
        targets.note(f"{op}: bare redispatch over no hook, µs", np.median(bare - none))
        targets.at_most(f"{op}: ours over bare redispatch, µs", np.median(ours - bare), 4)

    without, ours = side_by_side([nullcontext, captured], partial(training, products_in(0.1)), 80, 4)[..., 0]
    targets.note(f"step with {COLLECTIVES_PER_STEP} collectives, ms", np.median(without) * 1e3)
    targets.at_most("step with --capture-only, % longer", (np.median(ours / without) - 1) * 100, 1)

    without, ours = side_by_side([nullcontext, captured], partial(training, 0, 1000), 10, 1)[..., 1]
    targets.at_most("memory over the same job, MB", (ours - without).max(), 30)
    targets.at_most("its growth from step 1,000 to 10,000, MB", (ours - without)[-1] - (ours - without)[0], 1)
    targets.exit()
