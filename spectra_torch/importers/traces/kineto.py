"""Reads a PyTorch profiler (Kineto) trace.

A collective shows as up to three events: the c10d op, `record_param_comms`, and the backend's annotation.
Each may know something that the others do not. Its kernel repeats them, and only shows what has no record.
"""

import math
import re
from bisect import bisect_right
from collections import defaultdict
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

from msgspec.structs import replace

from spectra_torch.errors import InputError
from spectra_torch.importers.json_stream import stream_items
from spectra_torch.importers.traces.profiler import events
from spectra_torch.importers.traces.profiler.calls import (
    ANNOTATION,
    BATCH,
    C10D,
    RECORD,
    SPARSE_GLOO,
    Event,
    add_gloo_annotations,
    nested_calls,
)
from spectra_torch.importers.traces.profiler.kernels import Kernel, count_unmatched, family_of
from spectra_torch.importers.traces.sightings import (
    BATCH_RECORD,
    US_PER_S,
    RankFile,
    Sighting,
    check_one_position,
    check_record_count,
    op_named,
    several_processes,
)
from spectra_torch.records.transfers import MAX_RANKS, Op

_NS_PER_US = 1e3
_OTHER_KERNELS = re.compile(
    r"multimem_(?:all_reduce|all_gather|\w+)|(?:one|two)_shot_all_reduce|cross_device_reduce|deep_ep|nvshmem"
    r"|hybrid_ep|userbuffers|nccl_ep"
)
_GROUP_MAKER = "_new_process_group_helper"  # the Python function through which torch makes a group
_GLOO_WORKER_NAME = "pt_gloo_runloop"
# Every other event is skipped unread, and each entry here costs time, so the list is as short as it can be.
_NAME_PARTS = (
    *("c10d::", "record_param_comms", "nccl", "gloo:", "ProfilerStep#", "DistributedDataParallel.forward"),
    *("multimem_", "_shot_all_reduce", "cross_device_reduce", "deep_ep", "nvshmem", "hybrid_ep", "userbuffers"),
    *("GraphLaunch", "BeginCapture", "EndCapture", "thread_name", _GROUP_MAKER),
)
_Span = tuple[float, float]  # start and end


def _is_within(spans: list[_Span], time_us: float) -> bool:
    """Whether the time falls in one of these sorted spans."""
    index = bisect_right(spans, (time_us, math.inf)) - 1
    return index >= 0 and time_us <= spans[index][1]


def _span_of(event: dict[str, Any]) -> _Span:
    start = float(event["ts"])
    end = start + float(event.get("dur") or 0)
    if not math.isfinite(end):
        raise ValueError("a time is not finite")
    return start, end


class _Reader:
    """Builds one file's RankFile. Call `take` for each event, then `finish` once. Times are in microseconds."""

    def __init__(self, path: Path) -> None:
        self._file = RankFile(path)
        self._sightings: dict[object, Sighting] = {}  # by the arguments that they were read from
        self._threads: dict[object, list[Event]] = defaultdict(list)
        self._gloo_threads: dict[object, list[Event]] = defaultdict(list)
        self._calling_threads: set[object] = set()  # those that ran a c10d op or a record, and so are not gloo's
        self._annotated_threads: set[object] = set()  # those that ran any of gloo's annotations, even a barrier's
        self._named_workers: set[object] = set()  # those that bear the name of gloo's workers
        self._records = 0
        self._has_c10d = False
        self._has_shapes = False
        self._processes: set[object] = set()
        self._marked: set[tuple[object, ...]] = set()
        self._ddp_forwards: list[_Span] = []
        self._barriers: list[_Span] = []
        self._kernels: list[Kernel] = []
        self._from_kernels: list[tuple[float, Sighting]] = []
        self._devices: set[object] = set()
        self._links: dict[int, float] = {}  # a call's start, by the id of each of its events
        self._batch_links: dict[int, float] = {}
        self._graph_launches: set[int | None] = set()  # their correlations
        self._capture_edges: list[tuple[float, bool]] = []  # when, and whether a capture begins

    def take(self, event: dict[str, Any]) -> None:
        name = event.get("name")
        category = event.get("cat")
        if not isinstance(name, str) or category == "gpu_user_annotation":
            return
        if category == "python_function":
            self._file.makes_group |= name.endswith(_GROUP_MAKER)
        elif category in ("kernel", "Kernel"):
            self._take_kernel(name, event)
        elif name.startswith(("record_param_comms", "c10d::", "nccl:", "gloo:")):
            self._take_call(name, event)
        elif name.startswith("ProfilerStep#"):
            self._take_marker(name, event)
        elif name == "DistributedDataParallel.forward":
            self._ddp_forwards.append(_span_of(event))
        elif name == "thread_name":
            if _GLOO_WORKER_NAME in str(event.get("args")):
                self._named_workers.add(event.get("tid"))
        elif name.startswith(("cu", "hip")):
            if "GraphLaunch" in name:
                self._graph_launches.add(events.whole((event.get("args") or {}).get("correlation")))
            elif "BeginCapture" in name or "EndCapture" in name:
                self._capture_edges.append((float(event["ts"]), "BeginCapture" in name))

    def _take_marker(self, name: str, event: dict[str, Any]) -> None:
        start, _ = _span_of(event)
        self._file.note_step(name, start, float(event.get("dur") or 0) / US_PER_S)
        if event.get("cat") == "user_annotation":
            self._processes.add(event.get("pid"))
            # Ranks in containers can have the same process id, but each marks its own steps.
            mark = (name, event.get("pid"))
            if mark in self._marked:
                raise several_processes(f"{name} begins twice")
            self._marked.add(mark)

    def _take_kernel(self, name: str, event: dict[str, Any]) -> None:
        if match := _OTHER_KERNELS.search(name):
            self._file.unrecorded[f"{match[0]} kernel"] += 1
        elif name.startswith(("nccl", "void nccl")):
            args = event.get("args") or {}
            start, _ = _span_of(event)
            spelling = args.get("Collective name")
            op = op_named(spelling) if spelling else None
            if op and op != "no payload" and not self._threads:
                self._from_kernels.append((start, self._sighting(op, name, RECORD, args)))
                self._devices.add(event.get("pid"))
            link = events.whole(args.get("External id")) or 0
            correlation = events.whole(args.get("correlation"))
            is_recorded = op is not None and spelling != "coalesced"
            self._kernels.append(
                Kernel(start, family_of(name), link, correlation, bool(args.get("graph id")), is_recorded)
            )
            check_record_count(len(self._kernels))

    def _sighting(self, op: Op, name: str, level: int, args: dict[str, Any]) -> Sighting:
        """What the event says. Steps repeat themselves, so each distinct event is read only once."""
        is_record = level in (RECORD, BATCH)
        values = tuple(map(args.get, events.RECORD_KEYS if is_record else events.SHAPE_KEYS))
        key: object = values if is_record else (name, repr(values))
        try:
            sighting = self._sightings.get(key)
        except TypeError:  # some writers give a record's lists as lists, and not as text
            key = repr(values)
            sighting = self._sightings.get(key)
        if sighting is None:
            if is_record:
                sighting = events.from_record(op, args)
            elif level == C10D:
                sighting = events.from_c10d(op, name, args)
            else:
                sighting = events.from_annotation(op, name, args)
            if name == "gloo:sparse_all_reduce":
                sighting = replace(sighting, backend=SPARSE_GLOO)
            self._has_shapes |= "Input Dims" in args
            sighting = self._sightings[key] = self._file.shared(sighting)
        return sighting

    def _take_call(self, name: str, event: dict[str, Any]) -> None:
        args = event.get("args") or {}
        start, end = _span_of(event)
        link = args.get("External id")
        self._processes.add(event.get("pid"))
        if name.startswith("gloo:"):
            self._annotated_threads.add(event.get("tid"))
        else:
            self._calling_threads.add(event.get("tid"))
        spelling = name
        if name == "record_param_comms":
            level = RECORD
            spelling = args.get("Collective name", "wait")
        elif name.startswith("c10d::"):
            level = C10D
            self._has_c10d = True
        else:
            level = ANNOTATION
        op = op_named(spelling)
        if link and spelling in (BATCH_RECORD, "coalesced", "nccl:coalesced"):
            self._batch_links[link] = start
        if spelling == BATCH_RECORD:
            op, level = "send", BATCH
        elif name == "gloo:sparse_all_reduce":
            op = "all_reduce"
        if op is None:
            self._file.unrecorded[f"{spelling} call"] += 1
        elif op != "no payload":
            self._records += 1
            check_record_count(self._records)
            threads = self._gloo_threads if name.startswith("gloo:") else self._threads
            threads[event.get("tid")].append(Event(start, end, level, self._sighting(op, name, level, args), link))
        elif "barrier" in spelling and "monitored" not in spelling and not name.startswith("gloo:"):
            self._barriers.append((start, end))

    def _note_header(self, header: dict[str, Any]) -> None:
        file = self._file
        info = header["distributedInfo"] or {}
        file.rank = events.whole(info.get("rank"))
        file.world_size = events.whole(info.get("world_size"))
        file.backend = str(info["backend"]) if info.get("backend") else None
        file.host = str(header["host_name"]) if header["host_name"] else None
        file.base_us = float(header["baseTimeNanoseconds"] or 0) / _NS_PER_US
        for group in info.get("pg_config") or []:
            ranks = events.uncut(events.numbers(group.get("ranks")))
            if ranks is not None:
                file.groups[str(group.get("pg_name"))] = ranks or tuple(range(min(file.world_size or 0, MAX_RANKS)))

    def _count_gloo_workers(self) -> int:
        """The workers that ran this trace's calls, and the idle ones that were started before the last of those.

        The profiler also names the threads that it met in the process's earlier traces. Ids rise as threads start,
        so an idle one with a higher id tells nothing about the group of these calls.
        """
        busy = self._annotated_threads - self._calling_threads
        last = max((thread for thread in busy if isinstance(thread, int)), default=0)
        return len(busy | {thread for thread in self._named_workers if isinstance(thread, int) and thread < last})

    def _join_calls(self) -> None:
        file = self._file
        while self._threads:
            _, thread = self._threads.popitem()  # popped, so that each thread's events are freed in turn
            file.calls += nested_calls(thread, file, self._links)
        annotations = [event for thread in self._gloo_threads.values() for event in thread]
        if annotations and self._has_c10d:
            add_gloo_annotations(file, annotations)
            return
        for event in annotations:  # before torch had c10d ops, the annotation was all that there was of a call
            if event.sighting.backend == SPARSE_GLOO:
                file.unrecorded["sparse all-reduce"] += 1
            else:
                file.calls.append((event.start_us, event.sighting))

    def _drop_captured_calls(self) -> None:
        """A call made while a CUDA graph is captured does not run then. Its replays are counted as missing."""
        edges = sorted(self._capture_edges)
        captures = [(start, end) for (start, begins), (end, _) in pairwise(edges) if begins]
        if captures:
            calls = self._file.calls
            calls[:] = (timed for timed in calls if timed[1].backend == "gloo" or not _is_within(captures, timed[0]))

    def _add_ddp_roots(self) -> None:
        """DDP broadcasts its buffers from its first rank, during its forward pass."""
        self._ddp_forwards.sort()
        for index, (start, call) in enumerate(self._file.calls):
            if call.op == "broadcast" and call.peer is None and _is_within(self._ddp_forwards, start):
                self._file.calls[index] = (start, self._file.shared(replace(call, peer=0)))

    def _outermost_barriers(self) -> list[float]:
        """The start of each barrier, which like any call may show as several nested events."""
        starts = []
        open_until = -math.inf
        for start, end in sorted(self._barriers):
            if start >= open_until:
                starts.append(start)
                open_until = end
        return starts

    def _count_missing_kernels(self, calls_are_kernels: bool) -> int:
        if calls_are_kernels:
            return sum(not kernel.is_recorded for kernel in self._kernels)
        graphs = self._graph_launches - {None}
        launched = [kernel for kernel in self._kernels if not kernel.in_graph and kernel.correlation not in graphs]
        unmatched = count_unmatched(
            launched, self._file.calls, self._outermost_barriers(), self._links, self._batch_links
        )
        return len(self._kernels) - len(launched) + unmatched

    def finish(self, header: dict[str, Any]) -> RankFile:
        file = self._file
        self._processes.discard(None)
        if len(self._processes) > 1:
            raise several_processes(f"its events have {len(self._processes)} process ids")
        file.process = next(map(str, self._processes), None)
        self._note_header(header)
        file.gloo_workers = self._count_gloo_workers()
        self._join_calls()
        file.lacks_shapes = self._has_c10d and bool(file.calls) and not self._has_shapes
        if self._kernels and not file.calls and not self._barriers:
            if len(self._devices) > 1:
                raise several_processes(f"its kernels ran on {len(self._devices)} devices")
            file.lacks_cpu_events = not self._processes and not file.markers
            file.calls = self._from_kernels
        from_kernels = file.calls is self._from_kernels
        if not from_kernels:
            self._drop_captured_calls()
        self._add_ddp_roots()
        file.calls.sort(key=itemgetter(0))
        check_one_position(file)
        if self._kernels and (missing := self._count_missing_kernels(from_kernels)):
            file.unrecorded["NCCL kernel"] += missing
        if starts := [start for start, _ in (*file.markers, *file.calls[:1], *file.calls[-1:])]:
            file.span_us = (file.base_us + min(starts), file.base_us + max(starts))
            file.unix_offset_us = 0.0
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
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"an event is not as the profiler writes it ({error!r}): import the file as it was exported"
        ) from None
