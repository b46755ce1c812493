"""What capture costs a rank: per collective, per step and in memory.

Each is measured beside the same work without us. A world of one rank keeps the network's noise out.
"""

import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import psutil
import torch
import torch.distributed as dist

import spectra_torch
from benchmarks.targets import Targets

COLLECTIVES_PER_STEP = 20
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


def side_by_side(settings: list[Setting], work: Callable[[], None], rounds: int, repeats: int) -> list[list[float]]:
    """For each setting, the median seconds of `work` in each round. Settings take turns."""
    medians: list[list[float]] = [[] for _ in settings]
    for turn in range(rounds):
        for index in sorted(range(len(settings)), reverse=bool(turn % 2)):
            with settings[index]():
                times = []
                for _ in range(repeats):
                    began = time.perf_counter()
                    work()
                    times.append(time.perf_counter() - began)
            medians[index].append(statistics.median(times))
    return medians


def training_step(products: int) -> Callable[[], None]:
    weight = torch.ones(256, requires_grad=True)
    optimizer, square = torch.optim.SGD([weight], lr=1e-6), torch.ones(512, 512)
    result = torch.empty_like(square)

    def step() -> None:
        optimizer.zero_grad()
        weight.sum().backward()
        for _ in range(products):
            torch.mm(square, square, out=result)
        for _ in range(COLLECTIVES_PER_STEP):
            dist.all_reduce(weight.grad)
        optimizer.step()

    return step


def per_collective(targets: Targets) -> None:
    from torch.testing._internal.distributed.fake_pg import FakeStore

    # The fake backend does no work, so that microseconds are not lost in gloo's threads.
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=8)
    tensor, output, splits, calls = torch.ones(36, 4), torch.ones(36, 4), list(range(1, 9)), 500
    weight = torch.ones(1, requires_grad=True)
    optimizer = torch.optim.SGD([weight], lr=0.1)
    cases = {
        "all_reduce": lambda: dist.all_reduce(tensor),
        "uneven all_to_all": lambda: dist.all_to_all_single(output, tensor, splits, splits),
    }
    for name, call in cases.items():

        def work(call: Callable[[], Any] = call) -> None:
            for _ in range(calls):
                call()
            optimizer.step()  # so that writing the trace counts too

        none, bare, ours = side_by_side([nullcontext, bare_redispatch, captured], work, 11, 15)
        targets.note(f"{name}: bare redispatch over no hook, µs", median_gap(bare, none) / calls * 1e6)
        targets.at_most(f"{name}: ours over bare redispatch, µs", median_gap(ours, bare) / calls * 1e6, 4)
    dist.destroy_process_group()


def median_gap(slower: list[float], faster: list[float]) -> float:
    return statistics.median(a - b for a, b in zip(slower, faster))


def join_gloo(folder: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=0, world_size=1)


def per_step(targets: Targets) -> None:
    with tempfile.TemporaryDirectory() as folder:
        join_gloo(folder)
        ten_products = side_by_side([nullcontext], training_step(10), 1, 9)[0][0]
        without, ours = side_by_side([nullcontext, captured], training_step(round(1.1 / ten_products)), 40, 5)
        dist.destroy_process_group()
    targets.note(f"step with {COLLECTIVES_PER_STEP} collectives, ms", statistics.median(without) * 1e3)
    targets.at_most(
        "step with --capture-only, % longer", median_gap(ours, without) / statistics.median(without) * 100, 1
    )


def resident_mb(with_us: bool) -> list[float]:
    """After 1,000 and after 10,000 steps."""
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        join_gloo(folder)
        with captured() if with_us else nullcontext():
            step = training_step(0)
            for count in (1_000, 9_000):
                for _ in range(count):
                    step()
                sizes.append(psutil.Process().memory_info().rss / 1e6)
        dist.destroy_process_group()
    return sizes


def memory(targets: Targets) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        without, ours = pool.map(resident_mb, [False, True], chunksize=1)
    targets.at_most("memory over the same job, MB", ours[1] - without[1], 30)
    targets.at_most("growth from step 1,000 to 10,000, MB", (ours[1] - ours[0]) - (without[1] - without[0]), 1)


if __name__ == "__main__":
    results = Targets()
    for measure in (per_collective, per_step, memory):
        measure(results)
    results.exit()
