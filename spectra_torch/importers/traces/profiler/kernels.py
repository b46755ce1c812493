"""Finds the NCCL kernels that no recorded call launched, by matching each kernel to a call."""

import re
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from functools import lru_cache
from operator import attrgetter, itemgetter

from msgspec import Struct

from spectra_torch.importers.traces.sightings import POINT_TO_POINT, Sighting

_COLLECTIVES = ("all_reduce", "all_gather", "reduce_scatter", "broadcast", "reduce", "barrier")
_EXCHANGES = ("all_to_all", "gather", "scatter", "send", "recv")
# The calls that can launch a kernel with this word in its name, the likeliest first. An uneven all-gather is
# broadcasts, an uneven reduce-scatter is reduces, and old NCCL runs any grouped calls in its SendRecv kernel.
_LAUNCHERS: dict[str, tuple[tuple[str, ...], ...]] = {
    "AllReduce": (("all_reduce", "barrier"),),
    "AllGather": (("all_gather",),),
    "ReduceScatter": (("reduce_scatter",),),
    "Broadcast": (("broadcast",), ("all_gather",)),
    "Reduce": (("reduce",), ("reduce_scatter",)),
    "SendRecv": (_EXCHANGES, _COLLECTIVES),
    "": (_EXCHANGES + _COLLECTIVES,),
}
_FAMILY = re.compile("|".join(filter(None, _LAUNCHERS)))


class Kernel(Struct, frozen=True, gc=False):
    start_us: float
    family: str  # from `family_of`
    link: int  # the id of the CPU event that launched it, or 0
    correlation: int | None  # the id of the CUDA call that launched it
    in_graph: bool
    is_recorded: bool  # it carries a copy of its call's record


@lru_cache(maxsize=256)
def family_of(name: str) -> str:
    """The collective in a kernel's name, or "" for a generic kernel."""
    match = _FAMILY.search(name)
    return match[0] if match else ""


def _unlinked_calls(
    launches: list[tuple[float, str]], linked: set[float], batch_ends: list[float]
) -> dict[str, deque[float]]:
    """The starts of the calls that still lack a kernel, in order, by op."""
    served = set(linked)
    starts = [start for start, _ in launches]
    for end in batch_ends:  # one kernel serves all the sends and receives that lead up to the end of a batch
        index = bisect_left(starts, end) - 1
        while index >= 0 and launches[index][1] in POINT_TO_POINT and starts[index] not in served:
            served.add(starts[index])
            index -= 1
    waiting: dict[str, deque[float]] = defaultdict(deque)
    for start, op in launches:
        if start not in served:
            waiting[op].append(start)
    return waiting


def count_unmatched(
    kernels: Sequence[Kernel],
    calls: Sequence[tuple[float, Sighting]],
    barriers: Sequence[float],
    links: Mapping[int, float],
    batch_links: Mapping[int, float],
) -> int:
    """How many of these kernels, none of them from a CUDA graph, no call launched.

    `links` and `batch_links` give the start of the call, or of the event that ends a batch, for each id that a kernel
    can refer to. A kernel without such a link takes the earliest free call that can have launched it.
    """
    launches = [(start, str(call.op)) for start, call in calls if call.backend != "gloo" and call.group_size != 1]
    launches += ((start, "barrier") for start in barriers)
    launches.sort(key=itemgetter(0))
    linked = {links[kernel.link] for kernel in kernels if kernel.link in links}
    batch_ends = sorted({batch_links[kernel.link] for kernel in kernels if kernel.link in batch_links})
    waiting = _unlinked_calls(launches, linked, batch_ends)
    left = [kernel for kernel in kernels if kernel.link not in links and kernel.link not in batch_links]
    left.sort(key=attrgetter("start_us"))
    for choice in range(max(map(len, _LAUNCHERS.values()))):
        left = [kernel for kernel in left if not _take_call(kernel, choice, waiting)]
    return len(left)


def _take_call(kernel: Kernel, choice: int, waiting: dict[str, deque[float]]) -> bool:
    """Removes from `waiting` the earliest call of the kernel's `choice` of launchers. False if there is none."""
    choices = _LAUNCHERS[kernel.family]
    if choice >= len(choices):
        return False
    ready = [waiting[op] for op in choices[choice] if waiting[op] and waiting[op][0] <= kernel.start_us]
    if ready:
        min(ready, key=itemgetter(0)).popleft()
    return bool(ready)
