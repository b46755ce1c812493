"""Joins the events of each call into one sighting.

With NCCL they are nested on one thread. gloo's annotation, which alone has the types of a list of tensors, comes
later and on a thread of gloo's own.
"""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from functools import lru_cache
from operator import attrgetter, mul

from msgspec import Struct
from msgspec.structs import replace

from spectra_torch.importers.traces.sightings import BATCH_RECORD, RankFile, Sighting, complete_batch
from spectra_torch.records.transfers import Op

# The levels of a collective's events, from the outermost to the innermost. A batch's record follows its calls.
C10D, RECORD, ANNOTATION, BATCH = range(4)
SPARSE_GLOO = "sparse gloo"  # stands for the backend of a sparse all-reduce, whose shape is not its size
# Steps repeat themselves, so few distinct calls are joined. A round figure, not tuned.
_CACHED_CALLS = 1 << 14


class Event(Struct, frozen=True, gc=False):
    start_us: float
    end_us: float
    level: int
    sighting: Sighting
    link: int | None = None  # the id by which a kernel refers to the event that launched it


def _with_types(call: Sighting, sizes: Sequence[int], element_bytes: Sequence[int]) -> Sighting:
    """The call, given the elements and the type of each of its input tensors. Mixed types are counted in bytes."""
    if len(set(element_bytes)) == 1 or not sum(sizes):
        return replace(call, element_bytes=element_bytes[0], type_borrowed=False)
    total = sum(map(mul, sizes, element_bytes))
    size_out = None if call.size_out is None else call.size_out * total // sum(sizes)
    if call.op == "all_to_all":  # the types that arrive are not shown
        splits = tuple(map(mul, sizes, element_bytes))
        call = replace(call, row_size=1, splits_in=splits, splits_out=None)
        size_out = None
    return replace(call, element_bytes=1, size_in=total, size_out=size_out, type_borrowed=False)


@lru_cache(maxsize=_CACHED_CALLS)
def _joined(outer: Sighting, inner: Sighting) -> Sighting:
    """One sighting from two events of a call. The outer one's sizes are the surer."""
    call = outer.completed_by(inner)
    if inner.splits_in and not outer.splits_in:
        call = replace(call, splits_in=inner.splits_in, splits_out=inner.splits_out)
    if outer.element_bytes is None and len(outer.tensor_sizes or ()) != 1:
        call = replace(call, type_borrowed=inner.type_borrowed)
    if inner.tensor_sizes and inner.tensor_element_bytes:
        if sum(inner.tensor_sizes) == call.size_in:
            return _with_types(call, inner.tensor_sizes, inner.tensor_element_bytes)
        if outer.element_bytes is None and len(outer.tensor_sizes or ()) > 1:
            return replace(call, type_borrowed=call.op in ("all_gather", "reduce_scatter"))
    return call


def nested_calls(events: list[Event], file: RankFile, links: dict[int, float]) -> list[tuple[float, Sighting]]:
    """One thread's calls, each with its start. `links` gains the start of the call that each event belongs to."""
    calls: list[tuple[float, Sighting]] = []
    open_until = -math.inf
    depth = C10D
    events.sort(key=attrgetter("start_us", "level"))
    for event in events:
        sighting = event.sighting
        if event.level == BATCH:
            if not complete_batch(calls, sighting):
                file.unrecorded[f"{BATCH_RECORD} call"] += 1
            continue
        nested = event.start_us < open_until or event.start_us == event.end_us == open_until
        if nested and event.level > depth:
            outer_start, outer = calls[-1]
            if sighting.op == outer.op:
                calls[-1] = (outer_start, _joined(outer, sighting))
                depth = event.level
        elif not nested or (event.level == depth and event.level != ANNOTATION):
            calls.append((event.start_us, sighting))
            open_until = event.end_us
            depth = event.level
        if event.link:
            links[event.link] = calls[-1][0]
    return calls


class _Annotations:
    """gloo's annotations, each of which is claimed by one call at most. Claim them in the order of the calls."""

    def __init__(self, events: list[Event]) -> None:
        self._events = sorted(events, key=attrgetter("start_us"))
        self._claimed: set[int] = set()
        # Each annotation waits under its sizes, and also under None for the calls that show no sizes.
        self._waiting: dict[tuple[Op, tuple[int, ...] | None], deque[int]] = defaultdict(deque)
        self._element_bytes: dict[int | None, set[int]] = defaultdict(set)  # by the input's elements
        for index, event in enumerate(self._events):
            shown = event.sighting
            for sizes in {shown.tensor_sizes, None}:
                self._waiting[shown.op, sizes].append(index)
            self._element_bytes[shown.size_in].update(shown.tensor_element_bytes or ())

    def claim(self, op: Op, sizes: tuple[int, ...] | None, start_us: float) -> Event | None:
        """The first free annotation of this op and these sizes that did not begin before the call."""
        waiting = self._waiting[op, sizes]
        while waiting:
            index = waiting.popleft()
            if index not in self._claimed and self._events[index].start_us >= start_us:
                self._claimed.add(index)
                return self._events[index]
        return None

    def usual_element_bytes(self, size: int | None) -> int | None:
        """The element size of all annotated inputs of this size, if they agree."""
        seen = self._element_bytes[size]
        return next(iter(seen)) if len(seen) == 1 else None


def _claim_reduce_scatter(annotations: _Annotations, start_us: float, call: Sighting) -> tuple[Sighting, list[Event]]:
    """gloo runs a reduce-scatter as all-reduces: one for each input tensor."""
    own = annotations.claim("reduce_scatter", call.tensor_sizes, start_us)
    if own:
        return _joined(call, own.sighting), [own]
    # The list form shows no inputs, but one of them is as large as its output.
    sizes = call.tensor_sizes or (() if call.size_out is None else (call.size_out,))
    claimed = [event for size in sizes if (event := annotations.claim("all_reduce", (size,), start_us))]
    if not sizes or len(claimed) < len(sizes):
        return call, []
    call = _with_types(call, sizes, [event.sighting.element_bytes or 0 for event in claimed])
    return call, claimed if call.tensor_sizes else []


def _shows_sizes(call: Sighting) -> bool:
    return call.size_in is not None or call.size_out is not None


def add_gloo_annotations(file: RankFile, events: list[Event]) -> None:
    """Completes each of the file's calls that has no backend yet from its own annotation among `events`."""
    annotations = _Annotations(events)
    completed = []
    # Calls with sizes choose first, so that the others cannot take their annotations.
    for start, call in sorted(file.calls, key=lambda timed: (not _shows_sizes(timed[1]), timed[0])):
        if call.backend is not None:
            completed.append((start, call))
            continue
        claimed: list[Event] = []
        if call.op == "reduce_scatter":
            call, claimed = _claim_reduce_scatter(annotations, start, call)
        elif event := annotations.claim(call.op, call.tensor_sizes, start):
            if event.sighting.backend == SPARSE_GLOO:
                file.unrecorded["sparse all-reduce"] += 1
                continue
            call, claimed = _joined(call, event.sighting), [event]
        if claimed and all(event.end_us > event.start_us for event in claimed):
            file.finished[start] = max(event.end_us for event in claimed)
        if call.element_bytes is None and call.size_in is not None:
            call = replace(call, element_bytes=annotations.usual_element_bytes(call.size_in), type_borrowed=True)
        if call.backend is None:
            call = replace(call, backend="gloo")
        completed.append((start, file.shared(call)))
    file.calls = completed
