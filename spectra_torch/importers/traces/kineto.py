"""Reads a PyTorch profiler (Kineto) trace.

A collective shows as up to three nested events: the c10d op, `record_param_comms`, and the backend's
annotation. Each may know something that the others do not. The kernel repeats them, and is only counted.
"""

import math
import re
from bisect import bisect_right
from collections import defaultdict
from pathlib import Path
from typing import IO, Any

from msgspec import Struct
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
    Splits,
    check_record_count,
    op_named,
)
from spectra_torch.traffic.records import MAX_RANKS, Op

# The levels of a collective's events, from the outermost to the innermost.
_C10D, _COMMS, _ANNOTATION = range(3)
_NS_PER_US = 1e3
_ELEMENT_BYTES = {
    1: r"bool|byte|char|(un)?signed char|u?int8|q?u?int8_t|float8.*|float4.*",
    2: r"half|bfloat16|float16|short( int| unsigned int)?|u?int16",
    4: r"float|float32|int|unsigned int|u?int32|complexhalf",
    8: r"double|float64|long( long)?( int| unsigned int)?|u?int64|complexfloat|complex<float>",
    16: r"complexdouble|complex<double>",
}
_OTHER_KERNELS = re.compile(
    r"multimem_(?:all_reduce|all_gather|\w+)|(?:one|two)_shot_all_reduce|cross_device_reduce|deep_ep|nvshmem"
    r"|hybrid_ep|userbuffers|nccl_ep"
)
# Every other event is skipped unread, and each entry here costs time, so the list is as short as it can be.
_NAME_PARTS = (
    *("c10d::", "record_param_comms", "nccl", "gloo:", "ProfilerStep#", "DistributedDataParallel.forward"),
    *("multimem_", "_shot_all_reduce", "cross_device_reduce", "deep_ep", "nvshmem", "hybrid_ep", "userbuffers"),
)


class _Event(Struct, frozen=True, gc=False):
    start_us: float
    end_us: float
    level: int
    sighting: Sighting


def _element_bytes(dtype: object) -> int | None:
    name = str(dtype).lower().removeprefix("c10::")
    return next((size for size, names in _ELEMENT_BYTES.items() if re.fullmatch(names, name)), None)


def _whole(value: object) -> int | None:
    """A whole number of zero or more, from an integer or its text. None for anything else."""
    if type(value) is int:  # not a bool
        return value if value >= 0 else None
    text = str(value)
    return int(text) if text.isdecimal() else None


def _numbers(value: object) -> Splits | None:
    """The integers in a list or its text, like "[1, 2, ..., 9]", with None for the dots. None if it is no list."""
    text = str(value).strip().strip('"')
    if not text.startswith("["):
        return None
    return tuple(None if word == "..." else int(word) for word in re.findall(r"-?\d+|\.\.\.", text))


def _at(values: Any, position: int | None) -> Any:
    """The entry at this position, or None if the trace did not record it."""
    if isinstance(values, list) and position is not None and position < len(values):
        return values[position]
    return None


def _sizes(dims: Any, is_list: bool) -> list[int] | None:
    """The number of elements in a tensor, or in each tensor of a list. None if no shapes were recorded."""
    if not isinstance(dims, list) or (is_list and not dims):
        return None
    return [math.prod(shape) for shape in (dims if is_list else [dims])]


def _from_c10d(op: Op, name: str, args: dict[str, Any]) -> Sighting:
    dims = args.get("Input Dims")
    types = args.get("Input type")
    values = args.get("Concrete Inputs")
    source, target, peer = C10D_ARGUMENTS[op]
    element_bytes = _element_bytes(_at(types, source))
    # A list of tensors has no element type of its own.
    sizes_in = _sizes(_at(dims, source), is_list=element_bytes is None)
    sizes_out = _sizes(_at(dims, target), is_list=_element_bytes(_at(types, target)) is None)
    size_in = sum(sizes_in) if sizes_in else None
    size_out = sum(sizes_out) if sizes_out else None
    sighting = Sighting(op, element_bytes, size_in, size_out)
    if op != "all_to_all":
        return replace(sighting, peer=None if "any_source" in name else _whole(_at(values, peer)))
    if "base" in name:
        row_size = math.prod(_at(dims, source)[1:]) if sizes_in else None
        splits_in = _numbers(_at(values, SPLITS_IN_AT))
        splits_out = _numbers(_at(values, SPLITS_OUT_AT))
        return replace(sighting, single_tensor=True, row_size=row_size, splits_in=splits_in, splits_out=splits_out)
    if sizes_in and sizes_out:
        return replace(sighting, single_tensor=False, row_size=1, splits_in=(*sizes_in,), splits_out=(*sizes_out,))
    return replace(sighting, single_tensor=False)


def _group_ranks(args: dict[str, Any], size: int | None) -> tuple[int, ...] | None:
    listed = _numbers(args.get("Process Group Ranks"))
    if listed and None not in listed:
        return tuple(rank for rank in listed if rank is not None)
    start = _whole(args.get("Global rank start"))
    stride = _whole(args.get("Global rank stride"))
    if start is not None and stride and size and size <= MAX_RANKS:
        return tuple(range(start, start + stride * size, stride))
    return None


def _from_comms(op: Op, args: dict[str, Any]) -> Sighting:
    size = _whole(args.get("Group size"))
    ranks = _group_ranks(args, size)
    has_peer = op in ROOTED or op in ("send", "recv")
    peer = _whole(args.get("Rank")) if has_peer else None
    other_end = _whole(args.get("Dst Rank" if op == "send" else "Src Rank")) if op in ("send", "recv") else None
    if ranks and other_end in ranks:
        peer = ranks.index(other_end)
    name = args.get("Process Group Name", args.get("Process Group ID"))
    return Sighting(
        op,
        element_bytes=_element_bytes(args.get("dtype")),
        size_in=_whole(args.get("In msg nelems")),
        size_out=_whole(args.get("Out msg nelems")),
        splits_in=_numbers(args.get("In split size")),
        splits_out=_numbers(args.get("Out split size")),
        single_tensor=True if args["Collective name"] in ("all_to_allv", "alltoall_base") else None,
        peer=peer,
        group_name=None if name in (None, "") else str(name),
        group_ranks=ranks,
        group_size=size,
        backend="nccl",
    )


def _from_annotation(op: Op, name: str, args: dict[str, Any]) -> Sighting:
    sizes = None if "coalesced" in name else _sizes(_at(args.get("Input Dims"), 0), is_list=False)
    element_bytes = _element_bytes(_at(args.get("Input type"), 0))
    size = sizes[0] if sizes and element_bytes and len(args["Input Dims"]) == 1 else None
    return Sighting(op, element_bytes, size, backend=name.partition(":")[0])


def _level_of(name: str) -> int:
    if name == "record_param_comms":
        return _COMMS
    if name.startswith("c10d::"):
        return _C10D
    return _ANNOTATION


class _Reader:
    """Builds one file's RankFile. Call `take` for each event, then `finish` once. Times are in microseconds."""

    def __init__(self, path: Path) -> None:
        self.file = RankFile(path, began=math.inf)
        self._threads: dict[object, list[_Event]] = defaultdict(list)
        self._from_kernels: list[tuple[float, Sighting]] = []
        self._ddp_forwards: list[tuple[float, float]] = []  # start and end
        self._gloo_element_bytes: dict[int | None, set[int | None]] = defaultdict(set)  # by the input's elements
        self._records = 0
        self._nccl_kernels = 0
        self._barriers = 0

    def take(self, event: dict[str, Any]) -> None:
        name = event.get("name")
        category = event.get("cat")
        if not isinstance(name, str) or category in ("gpu_user_annotation", "python_function"):
            return
        if category in ("kernel", "Kernel"):
            self._take_kernel(name, event)
        elif name.startswith(("c10d::", "record_param_comms", "nccl:", "gloo:")):
            self._take_call(name, event)
        elif name.startswith("ProfilerStep#"):
            self.file.note_step(name, float(event["ts"]), float(event.get("dur") or 0) / 1e6)
        elif name == "DistributedDataParallel.forward":
            self._ddp_forwards.append((float(event["ts"]), float(event["ts"] + event.get("dur", 0))))

    def _take_kernel(self, name: str, event: dict[str, Any]) -> None:
        if match := _OTHER_KERNELS.search(name):
            self.file.unrecorded[f"{match[0]} kernels"] += 1
        elif name.startswith(("nccl", "void nccl")):
            self._nccl_kernels += 1
            args = event.get("args") or {}
            op = op_named(args.get("Collective name", "wait"))
            if op and op != "no payload" and not self._threads:
                self._from_kernels.append((float(event["ts"]), self.file.shared(_from_comms(op, args))))

    def _take_call(self, name: str, event: dict[str, Any]) -> None:
        args = event.get("args") or {}
        start = float(event["ts"])
        level = _level_of(name)
        spelling = args.get("Collective name", "wait") if level == _COMMS else name
        op = op_named(spelling)
        if op == "no payload":
            if "barrier" in spelling:
                self._barriers += 1
            return
        if op is None:
            self.file.unrecorded[f"{spelling} calls"] += 1
            return
        if level == _C10D:
            sighting = _from_c10d(op, name, args)
        elif level == _COMMS:
            sighting = _from_comms(op, args)
        else:
            sighting = _from_annotation(op, name, args)
        if sighting.backend == "gloo":  # on gloo's own threads, so it is not nested in its op
            self._gloo_element_bytes[sighting.size_in].add(sighting.element_bytes)
        self._records += 1
        check_record_count(self._records)
        end = start + float(event.get("dur", 0))
        self._threads[event.get("tid")].append(_Event(start, end, level, self.file.shared(sighting)))

    def _combined(self, events: list[_Event], has_c10d: bool) -> list[tuple[float, Sighting]]:
        """One thread's calls, each with its start. The nested events of a collective are merged into one sighting."""
        calls: list[tuple[float, Sighting]] = []
        open_until = -math.inf
        depth = _C10D
        for event in sorted(events, key=lambda event: (event.start_us, event.level)):
            sighting = event.sighting
            if has_c10d and sighting.backend == "gloo":
                continue
            nested = event.start_us < open_until or event.start_us == event.end_us == open_until
            if nested and event.level > depth:
                outer_start, outer = calls[-1]
                if sighting.op == outer.op:
                    # The record's own sizes are the surest, but only the op knows the splits of a list.
                    inner_wins = event.level == _COMMS and not outer.splits_in
                    merged = sighting.completed_by(outer) if inner_wins else outer.completed_by(sighting)
                    calls[-1] = (outer_start, self.file.shared(merged))
                    depth = event.level
            elif not nested or (event.level == depth and event.level != _ANNOTATION):
                calls.append((event.start_us, sighting))
                open_until = event.end_us
                depth = event.level
        return calls

    def _with_context(self, start: float, sighting: Sighting) -> Sighting:
        """The sighting with what other events imply: gloo as its backend, its element size, or DDP's root."""
        if sighting.backend is None and self._gloo_element_bytes:
            sighting = replace(sighting, backend="gloo")
            if sighting.element_bytes is None and len(sizes := self._gloo_element_bytes[sighting.size_in]) == 1:
                sighting = replace(sighting, element_bytes=next(iter(sizes)))
        if sighting.op == "broadcast" and sighting.peer is None:
            forward = bisect_right(self._ddp_forwards, (start, math.inf)) - 1
            if forward >= 0:
                _, forward_end = self._ddp_forwards[forward]
                if start <= forward_end:
                    sighting = replace(sighting, peer=0)  # DDP broadcasts its buffers from its first rank
        return self.file.shared(sighting)

    def finish(self, header: dict[str, Any]) -> RankFile:
        file = self.file
        info = header["distributedInfo"] or {}
        file.rank = _whole(info.get("rank"))
        file.world_size = _whole(info.get("world_size"))
        file.backend = info.get("backend")
        file.host = str(header["host_name"]) if header["host_name"] else None
        for group in info.get("pg_config") or []:
            ranks = _numbers(group.get("ranks"))
            if ranks is not None and None not in ranks:
                file.groups[str(group.get("pg_name"))] = tuple(group["ranks"] or range(file.world_size or 0))
        self._ddp_forwards.sort()
        has_c10d = any(event.level == _C10D for events in self._threads.values() for event in events)
        while self._threads:
            _, events = self._threads.popitem()  # popped, so that each thread's events are freed in turn
            calls = self._combined(events, has_c10d)
            file.calls += ((start, self._with_context(start, sighting)) for start, sighting in calls)
        file.calls = file.calls or self._from_kernels
        if (extra := self._nccl_kernels - len(file.calls) - self._barriers) > 0:
            file.unrecorded["NCCL kernels"] += extra
        first = min((start for start, _ in file.markers + file.calls[:1]), default=0.0)
        file.began = float(header["baseTimeNanoseconds"] or 0) / _NS_PER_US + first
        return file


def read_kineto(stream: IO[bytes], path: Path) -> RankFile:
    """Reads one rank's profiler trace, which `path` only names. Raises InputError if it is malformed."""
    reader = _Reader(path)
    header = dict.fromkeys(["distributedInfo", "baseTimeNanoseconds", "host_name"])
    try:
        for event in stream_items(stream, "traceEvents", header, _NAME_PARTS):
            reader.take(event)
        return reader.finish(header)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"an event is not as the profiler writes it ({error!r})") from None
