"""From the arguments of each c10d op to a logical transfer. Only tensor metadata is read.

Arguments are taken by position from the front, since the trailing ones differ between torch versions.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from spectra_torch.traffic.records import Call, Group, Op

Sizer = Callable[[tuple[Any, ...], Group, Sequence[int]], Call]
NO_PAYLOAD = frozenset({"barrier", "monitored_barrier_"})


def _total(tensors: list[Tensor]) -> int:
    return tensors[0].nbytes if len(tensors) == 1 else sum([tensor.nbytes for tensor in tensors])


def _chunked(op: Op, group: Group, chunks: list[Tensor], peer: int | None = None) -> Call:
    sizes = tuple([chunk.nbytes for chunk in chunks])
    return op, group, sum(sizes), peer, sizes if len(set(sizes)) > 1 else None


def _all_to_all_single(args: tuple[Any, ...], group: Group, ranks: Sequence[int]) -> Call:
    size, rows = args[1].nbytes, args[4]
    if not rows or not size:
        return "all_to_all", group, size, None, None
    row_bytes = size // sum(rows)  # splits count rows of dimension 0
    return "all_to_all", group, size, None, tuple([count * row_bytes for count in rows])


def _scatter(args: tuple[Any, ...], group: Group, ranks: Sequence[int]) -> Call:
    if args[1]:
        return _chunked("scatter", group, args[1][0], ranks[args[3]])
    return "scatter", group, _total(args[0]) * len(ranks), ranks[args[3]], None


def _gather_into_tensor(args: tuple[Any, ...], group: Group, ranks: Sequence[int]) -> Call:
    return "gather", group, args[1].nbytes, ranks[args[3]], None


SIZERS: dict[str, Sizer] = {
    "allreduce_": lambda a, g, r: ("all_reduce", g, _total(a[0]), None, None),
    "allreduce_coalesced_": lambda a, g, r: ("all_reduce", g, _total(a[0]), None, None),
    "allgather_": lambda a, g, r: _chunked("all_gather", g, a[0][0]),
    "_allgather_base_": lambda a, g, r: ("all_gather", g, a[0].nbytes, None, None),
    "allgather_coalesced_": lambda a, g, r: ("all_gather", g, _total(a[1]) * len(r), None, None),
    "allgather_into_tensor_coalesced_": lambda a, g, r: ("all_gather", g, _total(a[0]), None, None),
    "reduce_scatter_": lambda a, g, r: _chunked("reduce_scatter", g, a[1][0]),
    "_reduce_scatter_base_": lambda a, g, r: ("reduce_scatter", g, a[1].nbytes, None, None),
    "reduce_scatter_tensor_coalesced_": lambda a, g, r: ("reduce_scatter", g, _total(a[1]), None, None),
    "broadcast_": lambda a, g, r: ("broadcast", g, _total(a[0]), r[a[2]], None),
    "reduce_": lambda a, g, r: ("reduce", g, _total(a[0]), r[a[3]], None),
    "alltoall_": lambda a, g, r: _chunked("all_to_all", g, a[1]),
    "alltoall_base_": _all_to_all_single,
    "gather_": lambda a, g, r: ("gather", g, _total(a[1]), r[a[3]], None),
    "gather_into_tensor_": _gather_into_tensor,
    "scatter_": _scatter,
    "send": lambda a, g, r: ("send", g, _total(a[0]), r[a[2]], None),
    "recv_": lambda a, g, r: ("recv", g, _total(a[0]), r[a[2]], None),
    "recv_any_source_": lambda a, g, r: ("recv", g, _total(a[0]), None, None),
}
