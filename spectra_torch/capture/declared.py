"""Traffic that bypasses c10d, which only the script can declare."""

import math
from collections.abc import Mapping, Sequence

import torch
import torch.distributed as dist

from spectra_torch.capture import torch_private
from spectra_torch.records.transfers import Call, Group, pack_ranks
from spectra_torch.units import counted


def declared_call(bytes_to: Mapping[int, int] | Sequence[int], group: dist.ProcessGroup | None) -> Call:
    """The all-to-all that stands for traffic which this rank declares.

    `bytes_to` is by global rank if it is a mapping, and otherwise in group order. No `group` means all ranks.
    Raises ValueError if the sizes do not fit the group or are not on the host.
    """
    ranks = range(dist.get_world_size()) if group is None else torch_private.global_ranks(group)
    if isinstance(bytes_to, Mapping):
        if strangers := set(bytes_to).difference(ranks):
            raise ValueError(f"rank {strangers.pop()!r} is not in the group: the keys must be its global ranks")
        bytes_to = [bytes_to.get(rank, 0) for rank in ranks]
    if any(isinstance(size, torch.Tensor) and not size.is_cpu for size in bytes_to):
        raise ValueError("sizes must be on the host, since reading a device tensor would stall the training")
    if len(bytes_to) != len(ranks) or not all(0 <= size < math.inf for size in bytes_to):
        raise ValueError(f"expected {counted(len(ranks), 'size')}: a finite number, 0 or more, for each member")
    splits = tuple(map(int, bytes_to))
    name = "declared" if group is None else f"declared-{group.group_name}"
    return "all_to_all", Group(name, pack_ranks(ranks), "declared"), sum(splits), None, splits
