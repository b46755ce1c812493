"""What one event of a profiler trace says about its collective."""

import math
import re
from functools import lru_cache
from typing import Any

from msgspec.structs import replace

from spectra_torch.importers.traces.sightings import (
    BATCH_RECORD,
    C10D_ARGUMENTS,
    POINT_TO_POINT,
    ROOTED,
    SPLITS_IN_AT,
    SPLITS_OUT_AT,
    Sighting,
    Splits,
    is_single_tensor,
)
from spectra_torch.records.transfers import MAX_RANKS, Op

# All that `from_record` reads, so two records that agree on these give the same sighting.
RECORD_KEYS = (
    "Collective name",
    "dtype",
    "In msg nelems",
    "Out msg nelems",
    "In split size",
    "Out split size",
    "Group size",
    "Process Group Name",
    "Process Group ID",
    "Process Group Ranks",
    "Global rank start",
    "Global rank stride",
    "Rank",
    "Dst Rank",
    "Src Rank",
)
# Likewise for `from_c10d` and `from_annotation`.
SHAPE_KEYS = ("Input Dims", "Input type", "Concrete Inputs")
_ELEMENT_BYTES = {
    1: r"bool|byte|char|(un)?signed char|u?int8|q?u?int8_t|float8.*|float4.*",
    2: r"half|bfloat16|float16|short( int| unsigned int)?|unsigned short|u?int16",
    4: r"float|float32|int|unsigned int|u?int32|complexhalf|complex<c10::half>",
    8: r"double|float64|(unsigned )?long( long)?( int| unsigned int)?|u?int64|complexfloat|complex<float>",
    16: r"complexdouble|complex<double>",
}


@lru_cache(maxsize=256)
def _element_bytes(dtype: str) -> int | None:
    name = dtype.lower().removeprefix("c10::")
    return next((size for size, names in _ELEMENT_BYTES.items() if re.fullmatch(names, name)), None)


def whole(value: object) -> int | None:
    """A whole number of zero or more, from an integer or its text. None for anything else."""
    if type(value) is int:  # not a bool
        return value if value >= 0 else None
    text = str(value)
    return int(text) if text.isdecimal() else None


def numbers(value: object) -> Splits | None:
    """The integers in a list or its text, like "[1, 2, ..., 9]", with None for the dots. None if it is no list."""
    text = str(value).strip().strip('"')
    if not text.startswith("["):
        return None
    return tuple(None if word == "..." else int(word) for word in re.findall(r"-?\d+|\.\.\.", text))


def uncut(listed: Splits | None) -> tuple[int, ...] | None:
    """The list if the profiler wrote all of it."""
    if listed is None or None in listed:
        return None
    return tuple(number for number in listed if number is not None)


def _at(values: Any, position: int | None) -> Any:
    """The entry at this position, or None if the trace did not record it."""
    if isinstance(values, list) and position is not None and position < len(values):
        return values[position]
    return None


def _elements(shape: list[Any]) -> int:
    if not all(type(length) is int and length >= 0 for length in shape):
        raise ValueError(f"{shape} is no shape")
    return math.prod(shape)


def _sizes(args: dict[str, Any], position: int) -> tuple[int, ...] | None:
    """The number of elements in each tensor of one argument. None if no shapes were recorded."""
    dims = _at(args.get("Input Dims"), position)
    if not isinstance(dims, list):
        return None
    if dims and isinstance(dims[0], list):
        return tuple(map(_elements, dims))
    # No dimensions are a scalar if they come with a type, and otherwise a list that the profiler left out.
    if dims or _element_bytes(str(_at(args.get("Input type"), position))):
        return (_elements(dims),)
    return None


def from_c10d(op: Op, name: str, args: dict[str, Any]) -> Sighting:
    """The dispatcher's op, which has the surest sizes, but no group and no type for a list of tensors."""
    values = args.get("Concrete Inputs")
    source, target, peer = C10D_ARGUMENTS[op]
    sizes_in = _sizes(args, source)
    sizes_out = _sizes(args, target)
    sighting = Sighting(
        op,
        element_bytes=_element_bytes(str(_at(args.get("Input type"), source))),
        size_in=sum(sizes_in) if sizes_in else None,
        size_out=sum(sizes_out) if sizes_out else None,
        tensor_sizes=sizes_in,
    )
    if op in ("all_gather", "reduce_scatter"):
        return replace(sighting, single_tensor=is_single_tensor(name))
    if op != "all_to_all":
        return replace(sighting, peer=None if "any_source" in name else whole(_at(values, peer)))
    if "base" in name:
        row_size = math.prod(args["Input Dims"][source][1:]) if sizes_in else None
        splits_in = numbers(_at(values, SPLITS_IN_AT))
        splits_out = numbers(_at(values, SPLITS_OUT_AT))
        return replace(sighting, single_tensor=True, row_size=row_size, splits_in=splits_in, splits_out=splits_out)
    if sizes_in and sizes_out:
        return replace(sighting, single_tensor=False, row_size=1, splits_in=sizes_in, splits_out=sizes_out)
    return replace(sighting, single_tensor=False)


def _group_ranks(args: dict[str, Any], size: int | None) -> tuple[int, ...] | None:
    if listed := uncut(numbers(args.get("Process Group Ranks"))):
        return listed
    start = whole(args.get("Global rank start"))
    stride = whole(args.get("Global rank stride"))
    if start is not None and stride and size and size <= MAX_RANKS:
        return tuple(range(start, start + stride * size, stride))
    return None


def _with_pieces(record: Sighting, name: str) -> Sighting:
    """An all-gather's or reduce-scatter's record, given that nccl2's "splits" are the elements of each tensor."""
    if record.op == "all_gather" and record.size_in and record.size_out and record.size_in > record.size_out:
        # nccl2 records the list form with its input and output swapped.
        record = replace(record, size_in=record.size_out, size_out=record.size_in)
        record = replace(record, splits_in=record.splits_out, splits_out=record.splits_in)
    own, pieces = uncut(record.splits_in), uncut(record.splits_out)
    if record.op == "reduce_scatter":
        own, pieces = pieces, own
    is_list = own is not None and len(own) == 1 and pieces is not None and len(pieces) == record.group_size
    return replace(
        record,
        single_tensor=is_single_tensor(name) or None,
        pieces=pieces if is_list else None,
        splits_in=None,
        splits_out=None,
        # One type is recorded for all the tensors, and these two ops let them differ.
        type_borrowed="coalesced" in name,
    )


def from_record(op: Op, args: dict[str, Any]) -> Sighting:
    """A `record_param_comms` event, or the copy of it on a kernel. Only these name the group."""
    name = args["Collective name"]
    size = whole(args.get("Group size"))
    ranks = _group_ranks(args, size)
    has_peer = (op in ROOTED or op in POINT_TO_POINT) and name != BATCH_RECORD
    peer = whole(args.get("Rank")) if has_peer else None
    other_end = whole(args.get("Dst Rank" if op == "send" else "Src Rank")) if op in POINT_TO_POINT else None
    if ranks and other_end in ranks:
        peer = ranks.index(other_end)
    group_name = args.get("Process Group Name", args.get("Process Group ID"))
    record = Sighting(
        op,
        element_bytes=_element_bytes(str(args.get("dtype"))),
        size_in=whole(args.get("In msg nelems")),
        size_out=whole(args.get("Out msg nelems")),
        splits_in=numbers(args.get("In split size")),
        splits_out=numbers(args.get("Out split size")),
        single_tensor=True if name in ("all_to_allv", "alltoall_base") else None,
        peer=peer,
        own_position=None if has_peer else whole(args.get("Rank")),
        group_name=None if group_name in (None, "") else str(group_name),
        group_ranks=ranks,
        group_size=size,
        backend="nccl",
    )
    if op in ("all_gather", "reduce_scatter"):
        return _with_pieces(record, name)
    if (
        op == "all_to_all"
        and size != 1
        and (record.splits_in, record.splits_out) == ((record.size_in,), (record.size_out,))
    ):
        return replace(record, splits_in=None, splits_out=None)  # nccl2 gives the one tensor's size, and no splits
    return record


def from_annotation(op: Op, name: str, args: dict[str, Any]) -> Sighting:
    """A backend's annotation, like `gloo:all_reduce`. Its arguments are the input tensors, each with its type."""
    backend = name.partition(":")[0]
    types = args.get("Input type") or []
    element_bytes = tuple(filter(None, (_element_bytes(str(dtype)) for dtype in types)))
    if not types or len(element_bytes) < len(types):
        return Sighting(op, backend=backend)
    sizes = tuple(size for position in range(len(types)) for size in _sizes(args, position) or ())
    if len(sizes) != len(types):
        return Sighting(op, element_bytes[0], backend=backend)
    # Some versions of NCCL's backend show only the first tensor of a coalesced call.
    is_partial = backend != "gloo" and "coalesced" in name and len(sizes) == 1
    size = None if is_partial else sum(sizes)
    return Sighting(op, element_bytes[0], size, backend=backend, tensor_sizes=sizes, tensor_element_bytes=element_bytes)
