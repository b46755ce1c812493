"""Traffic that bypasses c10d, which only the script can declare."""

import math
import sys
from collections.abc import Mapping, Sequence
from types import ModuleType

import torch
import torch.distributed as dist

from spectra_torch.capture import torch_private
from spectra_torch.traffic.records import Call, Group, pack_ranks

_BYPASSING = ("deep_ep", "pplx_kernels", "nvshmem")
_SYMMETRIC_MEMORY = "torch.distributed._symmetric_memory"


def declared_call(bytes_to: Mapping[int, int] | Sequence[int], group: dist.ProcessGroup | None) -> Call:
    """The all-to-all that stands for traffic which this rank declares.

    `bytes_to` is by global rank if it is a mapping, and otherwise in group order. No `group` means all ranks.
    Raises ValueError if the sizes do not fit the group or are not on the host.
    """
    ranks = range(dist.get_world_size()) if group is None else torch_private.global_ranks(group)
    if isinstance(bytes_to, Mapping):
        if strangers := set(bytes_to).difference(ranks):
            raise ValueError(f"rank {strangers.pop()!r} is not in the group")
        bytes_to = [bytes_to.get(rank, 0) for rank in ranks]
    if any(isinstance(size, torch.Tensor) and not size.is_cpu for size in bytes_to):
        raise ValueError("sizes must be on the host, since reading a device tensor would stall the training")
    if len(bytes_to) != len(ranks) or not all(0 <= size < math.inf for size in bytes_to):
        raise ValueError(f"expected {len(ranks)} sizes, none of them negative")
    splits = tuple(map(int, bytes_to))
    name = "declared" if group is None else f"declared-{group.group_name}"
    return "all_to_all", Group(name, pack_ranks(ranks), "declared"), sum(splits), None, splits


def libraries_that_bypass_c10d() -> list[str]:
    loaded = [name for name in _BYPASSING if name in sys.modules]
    if _symmetric_memory_is_wanted():
        loaded.append("symmetric memory")
    return loaded


def _symmetric_memory_is_wanted() -> bool:
    """torch loads the module for its own reasons, so look for a sign that someone else uses it."""
    module = sys.modules.get(_SYMMETRIC_MEMORY)
    if module is None:
        return False
    if torch_private.symmetric_memory_was_used(module):
        return True
    # Both loops go over copies, since another thread may be importing.
    for name, other in list(sys.modules.items()):
        if name.partition(".")[0] == "torch" or type(other) is not ModuleType:
            continue
        if any(value is module for value in list(vars(other).values())):
            return True
    return False
