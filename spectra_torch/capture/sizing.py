"""From the arguments of each c10d op to a logical transfer. Only tensor metadata is read.

Arguments are taken by position from the front, since the trailing ones differ between torch versions. A root, sender
or receiver among them is a position in the group, and `ranks` turns it into a global rank. Sizers run on every
collective, so they index `args` and do not slice it.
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
    """Returns a call with one chunk for each member. Their sizes are kept only if they differ."""
    sizes = tuple([chunk.nbytes for chunk in chunks])
    splits = sizes if len(set(sizes)) > 1 else None
    return op, group, sum(sizes), peer, splits


def _one_tensor(op: Op, at: int, peer_at: int | None = None) -> Sizer:
    """Returns the sizer of an op whose bytes are those of the tensor `args[at]`."""

    def size(args: Args, group: Group, ranks: Sequence[int]) -> Call:
        return op, group, args[at].nbytes, None if peer_at is None else ranks[args[peer_at]], None

    return size


def _tensor_list(op: Op, at: int, peer_at: int | None = None) -> Sizer:
    """Returns the sizer of an op whose bytes are those of all the tensors in the list `args[at]`."""

    def size(args: Args, group: Group, ranks: Sequence[int]) -> Call:
        return op, group, _total(args[at]), None if peer_at is None else ranks[args[peer_at]], None

    return size


def _all_to_all_single(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    input_bytes = args[1].nbytes
    input_splits = args[4]
    if not input_splits or not input_bytes:
        return "all_to_all", group, input_bytes, None, None
    row_bytes = input_bytes // sum(input_splits)  # splits count rows of dimension 0
    return "all_to_all", group, input_bytes, None, tuple([rows * row_bytes for rows in input_splits])


def _scatter(args: Args, group: Group, ranks: Sequence[int]) -> Call:
    outputs, inputs, root = args[0], args[1], ranks[args[3]]
    if inputs:  # [chunks] on the root, and empty elsewhere
        return _chunked("scatter", group, inputs[0], root)
    return "scatter", group, _total(outputs) * len(ranks), root, None


# Each comment lists the leading arguments of the ops below it.
SIZERS: dict[str, Sizer] = {
    # tensors
    "allreduce_": _tensor_list("all_reduce", at=0),
    "allreduce_coalesced_": _tensor_list("all_reduce", at=0),
    "recv_any_source_": _tensor_list("recv", at=0),
    # tensors, process_group, the root or the other end
    "broadcast_": _tensor_list("broadcast", at=0, peer_at=2),
    "send": _tensor_list("send", at=0, peer_at=2),
    "recv_": _tensor_list("recv", at=0, peer_at=2),
    # tensors, process_group, reduce_op, root
    "reduce_": _tensor_list("reduce", at=0, peer_at=3),
    # output or outputs, input or inputs
    "_allgather_base_": _one_tensor("all_gather", at=0),
    "allgather_into_tensor_coalesced_": _tensor_list("all_gather", at=0),
    "_reduce_scatter_base_": _one_tensor("reduce_scatter", at=1),
    "reduce_scatter_tensor_coalesced_": _tensor_list("reduce_scatter", at=1),
    # output or outputs, input or inputs, process_group, root
    "gather_": _tensor_list("gather", at=1, peer_at=3),
    "gather_into_tensor_": _one_tensor("gather", at=1, peer_at=3),
    "scatter_": _scatter,
    # [output_chunks], inputs
    "allgather_": lambda args, group, ranks: _chunked("all_gather", group, args[0][0]),
    # output_lists, inputs
    "allgather_coalesced_": lambda args, group, ranks: ("all_gather", group, _total(args[1]) * len(ranks), None, None),
    # outputs, [input_chunks]
    "reduce_scatter_": lambda args, group, ranks: _chunked("reduce_scatter", group, args[1][0]),
    # output_chunks, input_chunks
    "alltoall_": lambda args, group, ranks: _chunked("all_to_all", group, args[1]),
    # output, input, process_group, output_splits, input_splits
    "alltoall_base_": _all_to_all_single,
}
