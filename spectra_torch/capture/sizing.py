"""From the arguments of each c10d op to a logical transfer. Only tensor metadata is read.

Arguments are taken by position from the front, since the trailing ones differ between torch versions. Each
sizer's docstring lists its op's leading arguments. A root, sender or receiver there is a position in the group,
and `ranks` turns it into a global rank. Sizers run on every collective, so they index `args` and do not slice it.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from spectra_torch.records.transfers import Call, Group, Op

Args = tuple[Any, ...]
Sizer = Callable[[Args, Group, Sequence[int]], Call]
NO_PAYLOAD = frozenset({"barrier", "monitored_barrier_"})


def _total(tensors: list[Tensor]) -> int:
    if len(tensors) == 1:  # the usual case, which needs no list
        return tensors[0].nbytes
    return sum([tensor.nbytes for tensor in tensors])


def _chunked(op: Op, group: Group, chunks: list[Tensor], peer: int | None = None) -> Call:
    """A call with one chunk for each member. Their sizes are kept only if they differ."""
    sizes = tuple([chunk.nbytes for chunk in chunks])
    splits = sizes if len(set(sizes)) > 1 else None
    return op, group, sum(sizes), peer, splits


def _all_reduce(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(tensors, ...)"""
    tensors = args[0]
    return "all_reduce", group, _total(tensors), None, None


def _all_gather(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """([output_chunks], inputs, ...)"""
    output_chunks = args[0][0]
    return _chunked("all_gather", group, output_chunks)


def _all_gather_into_tensor(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(output, input, ...)"""
    output = args[0]
    return "all_gather", group, output.nbytes, None, None


def _all_gather_coalesced(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(output_lists, inputs, ...)"""
    inputs = args[1]
    return "all_gather", group, _total(inputs) * len(ranks), None, None


def _all_gather_into_tensor_coalesced(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(outputs, inputs, ...)"""
    outputs = args[0]
    return "all_gather", group, _total(outputs), None, None


def _reduce_scatter(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(outputs, [input_chunks], ...)"""
    input_chunks = args[1][0]
    return _chunked("reduce_scatter", group, input_chunks)


def _reduce_scatter_tensor(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(output, input_tensor, ...)"""
    input_tensor = args[1]
    return "reduce_scatter", group, input_tensor.nbytes, None, None


def _reduce_scatter_tensor_coalesced(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(outputs, inputs, ...)"""
    inputs = args[1]
    return "reduce_scatter", group, _total(inputs), None, None


def _broadcast(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(tensors, process_group, root, ...)"""
    tensors = args[0]
    root = args[2]
    return "broadcast", group, _total(tensors), ranks[root], None


def _reduce(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(tensors, process_group, reduce_op, root, ...)"""
    tensors = args[0]
    root = args[3]
    return "reduce", group, _total(tensors), ranks[root], None


def _all_to_all(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(output_chunks, input_chunks, ...)"""
    input_chunks = args[1]
    return _chunked("all_to_all", group, input_chunks)


def _all_to_all_single(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(output, input, process_group, output_splits, input_splits, ...)"""
    input_bytes = args[1].nbytes
    input_splits = args[4]
    if not input_splits or not input_bytes:
        return "all_to_all", group, input_bytes, None, None
    row_bytes = input_bytes // sum(input_splits)  # splits count rows of dimension 0
    return "all_to_all", group, input_bytes, None, tuple([rows * row_bytes for rows in input_splits])


def _gather(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(outputs, inputs, process_group, root, ...)"""
    inputs = args[1]
    root = args[3]
    return "gather", group, _total(inputs), ranks[root], None


def _gather_into_tensor(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(output, input_tensor, process_group, root, ...)"""
    input_tensor = args[1]
    root = args[3]
    return "gather", group, input_tensor.nbytes, ranks[root], None


def _scatter(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(outputs, inputs, process_group, root, ...), where `inputs` is [chunks] on the root and empty elsewhere"""
    inputs = args[1]
    root = args[3]
    if inputs:
        return _chunked("scatter", group, inputs[0], ranks[root])
    outputs = args[0]
    return "scatter", group, _total(outputs) * len(ranks), ranks[root], None


def _send(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(tensors, process_group, receiver, ...)"""
    tensors = args[0]
    receiver = args[2]
    return "send", group, _total(tensors), ranks[receiver], None


def _recv(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(tensors, process_group, sender, ...)"""
    tensors = args[0]
    sender = args[2]
    return "recv", group, _total(tensors), ranks[sender], None


def _recv_from_any(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    """(tensors, ...)"""
    tensors = args[0]
    return "recv", group, _total(tensors), None, None


SIZERS: dict[str, Sizer] = {
    "allreduce_": _all_reduce,
    "allreduce_coalesced_": _all_reduce,
    "allgather_": _all_gather,
    "_allgather_base_": _all_gather_into_tensor,
    "allgather_coalesced_": _all_gather_coalesced,
    "allgather_into_tensor_coalesced_": _all_gather_into_tensor_coalesced,
    "reduce_scatter_": _reduce_scatter,
    "_reduce_scatter_base_": _reduce_scatter_tensor,
    "reduce_scatter_tensor_coalesced_": _reduce_scatter_tensor_coalesced,
    "broadcast_": _broadcast,
    "reduce_": _reduce,
    "alltoall_": _all_to_all,
    "alltoall_base_": _all_to_all_single,
    "gather_": _gather,
    "gather_into_tensor_": _gather_into_tensor,
    "scatter_": _scatter,
    "send": _send,
    "recv_": _recv,
    "recv_any_source_": _recv_from_any,
}
