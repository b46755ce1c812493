"""Reads a trace of PyTorch's ExecutionTraceObserver, in schema 1.0.1 or later.

A collective is a c10d node, and with NCCL a `record_param_comms` node inside it that names the group.
Nodes are numbered as they start, so their ids give the order.
"""

import json
from pathlib import Path
from typing import IO, Any, NamedTuple

from msgspec.structs import replace

from spectra_torch.errors import InputError
from spectra_torch.importers.json_stream import stream_items
from spectra_torch.importers.traces.sightings import (
    C10D_ARGUMENTS,
    ROOTED,
    SPLITS_IN_AT,
    SPLITS_OUT_AT,
    RankFile,
    Sighting,
    check_record_count,
    op_named,
)
from spectra_torch.traffic.records import MAX_RANKS, Op

# The format writes a tensor as [id, storage, offset, elements, bytes per element, device].
_TENSOR_FIELDS = 6
# In a `record_param_comms` node, at least a tensor, a group and a rank come before the collective's name.
_EARLIEST_NAME_AT = 3


class _Tensor(NamedTuple):
    elements: int
    element_bytes: int


def _values(side: Any) -> list[Any]:
    """The values of a node's inputs or outputs, which newer schemas keep under a key."""
    return side["values"] if isinstance(side, dict) else side


def _tensors(value: Any) -> list[_Tensor]:
    """The tensors in a value, which may be one tensor or nested lists of them."""
    if not isinstance(value, list):
        return []
    if len(value) == _TENSOR_FIELDS:
        _, _, _, elements, element_bytes, device = value
        if isinstance(device, str) and isinstance(elements, int):
            return [_Tensor(int(elements), int(element_bytes))]
    return [tensor for member in value for tensor in _tensors(member)]


def _total(tensors: list[_Tensor], unit_bytes: int) -> int | None:
    if not tensors:
        return None
    return sum(tensor.elements * tensor.element_bytes for tensor in tensors) // unit_bytes


def _sized(op: Op, sent: list[_Tensor], received: list[_Tensor]) -> Sighting:
    """A sighting whose sizes count the smallest element, since the tensors of a list may differ in type."""
    unit_bytes = min((tensor.element_bytes for tensor in sent + received if tensor.element_bytes), default=1)
    return Sighting(op, unit_bytes, size_in=_total(sent, unit_bytes), size_out=_total(received, unit_bytes))


def _from_c10d(op: Op, name: str, inputs: list[Any]) -> Sighting:
    source, target, peer = C10D_ARGUMENTS[op]
    sent = _tensors(inputs[source])
    received = _tensors(inputs[target])
    sighting = _sized(op, sent, received)
    if op != "all_to_all":
        return replace(sighting, peer=None if peer is None or "any_source" in name else int(inputs[peer]))
    if "base" in name:
        splits_in = (*inputs[SPLITS_IN_AT],)
        splits_out = (*inputs[SPLITS_OUT_AT],)
        return replace(sighting, single_tensor=True, splits_in=splits_in, splits_out=splits_out)
    counts_in = tuple(tensor.elements for tensor in sent)
    counts_out = tuple(tensor.elements for tensor in received)
    return replace(sighting, single_tensor=False, row_size=1, splits_in=counts_in, splits_out=counts_out)


def _from_comms(op: Op, inputs: list[Any], name_at: int, outputs: list[Any]) -> Sighting:
    """Inputs are [tensor, sequence, group, rank, name, input splits, output splits, ...], with a tail that varies."""
    group = inputs[name_at - 2]
    rank = inputs[name_at - 1]
    splits_in = inputs[name_at + 1]
    splits_out = inputs[name_at + 2]
    tail = inputs[name_at + 3 :]
    start, stride, size = tail[:3] if len(tail) >= 3 else (-1, -1, None)
    evenly_spaced = start >= 0 and stride > 0 and size is not None and size <= MAX_RANKS
    has_peer = op in ROOTED or op in ("send", "recv")
    return replace(
        _sized(op, _tensors(inputs[0]), _tensors(outputs)),
        splits_in=(*splits_in,),
        splits_out=(*splits_out,),
        peer=int(rank) if has_peer else None,
        own_position=None if has_peer else int(rank),
        group_name=str(group[0]) if isinstance(group, list) else None,
        group_handle=group if isinstance(group, int) else None,
        group_ranks=tuple(range(start, start + stride * size, stride)) if evenly_spaced and size else None,
        group_size=size,
        backend="nccl",
    )


def _note_groups(file: RankFile, text: str) -> None:
    for group in json.loads(text):
        size = int(group.get("group_size") or 0)
        if not group["ranks"] and 0 < size <= MAX_RANKS:  # no ranks means all of them
            file.world_size = size
        ranks = group["ranks"] or range(min(size, MAX_RANKS))
        file.groups[str(group.get("pg_name"))] = tuple(map(int, ranks))


def _read(stream: IO[bytes], file: RankFile) -> None:
    header: dict[str, Any] = {"schema": None, "start_ts": None}
    calls: dict[int, Sighting] = {}  # by node id
    records: list[tuple[int, Any, Sighting]] = []  # each `record_param_comms` node: its id, its parent's, its sighting
    for node in stream_items(stream, "nodes", header):
        name = node["name"]
        op = None
        if name == "record_param_comms":
            inputs = _values(node["inputs"])
            name_at = next(at for at, value in enumerate(inputs) if at >= _EARLIEST_NAME_AT and isinstance(value, str))
            name = inputs[name_at]
            op = op_named(name)
            if op and op != "no payload":
                sighting = file.shared(_from_comms(op, inputs, name_at, _values(node["outputs"])))
                records.append((node["id"], node.get("ctrl_deps", node.get("parent")), sighting))
        elif name.startswith("c10d::"):
            op = op_named(name)
            if op and op != "no payload":
                calls[node["id"]] = file.shared(_from_c10d(op, name, _values(node["inputs"])))
        elif not name.startswith("symm_mem::"):
            file.note_step(name, node["id"])
            if name == "## process_group:init ##":
                _note_groups(file, _values(node["inputs"])[0])
            elif name.startswith("gloo:"):
                file.backend = "gloo"
            continue
        if op is None:
            file.unrecorded[f"{name} calls"] += 1
        check_record_count(len(calls) + len(records))
    if not str(header["schema"]).startswith("1."):
        raise InputError(f"its schema is {header['schema']!r}, and only execution traces of schema 1.x are read")
    for number, parent, sighting in records:
        if parent in calls:
            calls[parent] = file.shared(calls[parent].completed_by(sighting))
        else:
            calls[number] = sighting
    file.calls = list(calls.items())
    file.began = float(header["start_ts"] or 0)


def read_execution_trace(stream: IO[bytes], path: Path) -> RankFile:
    """Reads one rank's execution trace, which `path` only names. Raises InputError if it is malformed."""
    file = RankFile(path)
    try:
        _read(stream, file)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, StopIteration, RecursionError) as error:
        raise InputError(f"a node is not as ExecutionTraceObserver writes it ({error!r})") from None
    return file
