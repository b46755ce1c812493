"""Reads a trace of PyTorch's ExecutionTraceObserver, in schema 1.0.1 or later.

A collective is a c10d node, and with NCCL a `record_param_comms` node inside it that names the group.
Nodes are numbered as they start, so their ids give the order.
"""

import json
from pathlib import Path
from typing import IO, Any

from msgspec.structs import replace

from spectra_torch.errors import InputError
from spectra_torch.importers.json_stream import stream_items
from spectra_torch.importers.traces.sightings import (
    C10D_ARGUMENTS,
    ROOTED,
    RankFile,
    Sighting,
    check_record_count,
    op_named,
)
from spectra_torch.traffic.records import MAX_RANKS, Op


def _values(side: Any) -> list[Any]:
    return side["values"] if isinstance(side, dict) else side


def _tensors(value: Any) -> list[tuple[int, int]]:
    """Elements and bytes per element of each tensor, which is [id, storage, offset, numel, bytes, device]."""
    if not isinstance(value, list):
        return []
    if len(value) == 6 and isinstance(value[5], str) and isinstance(value[3], int):
        return [(int(value[3]), int(value[4]))]
    return [tensor for member in value for tensor in _tensors(member)]


def _sized(op: Op, sent: list[tuple[int, int]], received: list[tuple[int, int]]) -> Sighting:
    """In units of the smallest element, since the tensors of a list may differ."""
    unit = min((size for _, size in sent + received if size), default=1)
    totals = (sum(count * size for count, size in side) // unit if side else None for side in (sent, received))
    return Sighting(op, unit, *totals)  # type: ignore[arg-type]


def _from_c10d(op: Op, name: str, inputs: list[Any]) -> Sighting:
    source, target, peer = C10D_ARGUMENTS[op]
    sent, received = _tensors(inputs[source]), _tensors(inputs[target])
    sighting = _sized(op, sent, received)
    if op != "all_to_all":
        return replace(sighting, peer=None if peer is None or "any_source" in name else int(inputs[peer]))
    if "base" in name:
        return replace(sighting, single_tensor=True, splits_in=(*inputs[4],), splits_out=(*inputs[3],))
    counts_in, counts_out = (tuple(count for count, _ in side) for side in (sent, received))
    return replace(sighting, single_tensor=False, row_size=1, splits_in=counts_in, splits_out=counts_out)


def _from_comms(op: Op, inputs: list[Any], name_at: int, outputs: list[Any]) -> Sighting:
    """Inputs are [tensor, sequence, group, rank, name, input splits, output splits, ...], with a tail that varies."""
    group, rank, splits_in, splits_out = (inputs[name_at + offset] for offset in (-2, -1, 1, 2))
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
        file.groups[str(group.get("pg_name"))] = tuple(map(int, group["ranks"] or range(min(size, MAX_RANKS))))


def _read(stream: IO[bytes], file: RankFile) -> None:
    header: dict[str, Any] = {"schema": None, "start_ts": None}
    calls: dict[int, Sighting] = {}
    records: list[tuple[int, Any, Sighting]] = []
    for node in stream_items(stream, "nodes", header):
        name, op = node["name"], None
        if name == "record_param_comms":
            inputs = _values(node["inputs"])
            name_at = next(at for at, value in enumerate(inputs) if at >= 3 and isinstance(value, str))
            name, op = inputs[name_at], op_named(inputs[name_at])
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
    file.calls, file.began = list(calls.items()), float(header["start_ts"] or 0)


def read_execution_trace(stream: IO[bytes], path: Path) -> RankFile:
    file = RankFile(path)
    try:
        _read(stream, file)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, StopIteration, RecursionError) as error:
        raise InputError(f"a node is not as ExecutionTraceObserver writes it ({error!r})") from None
    return file
