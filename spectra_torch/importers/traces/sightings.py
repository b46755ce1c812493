"""What another tool's trace shows of one rank. None means that the trace does not say."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from spectra_torch.errors import InputError
from spectra_torch.traffic.records import Op

# A file's records are all held at once, so this trades the longest trace against memory. A round figure, not tuned.
MAX_RECORDS = 3_000_000
ROOTED: frozenset[Op] = frozenset({"broadcast", "reduce", "gather", "scatter"})
_OPS: dict[str, Op] = {
    "allreduce": "all_reduce",
    "allgather": "all_gather",
    "reducescatter": "reduce_scatter",
    "alltoall": "all_to_all",
    "broadcast": "broadcast",
    "reduce": "reduce",
    "gather": "gather",
    "scatter": "scatter",
    "send": "send",
    "recv": "recv",
}
_NO_PAYLOAD = re.compile("wait|init|barrier|coalesced$|monitored|checkfornan|allreducebarrier|split|startcoal")


class Arguments(NamedTuple):
    """Positions among the arguments of one of the dispatcher's c10d ops."""

    source: int
    target: int
    peer: int | None  # the root or the other end


C10D_ARGUMENTS: dict[Op, Arguments] = {
    "all_reduce": Arguments(source=0, target=0, peer=None),
    "all_gather": Arguments(source=1, target=0, peer=None),
    "reduce_scatter": Arguments(source=1, target=0, peer=None),
    "all_to_all": Arguments(source=1, target=0, peer=None),
    "broadcast": Arguments(source=0, target=0, peer=2),
    "reduce": Arguments(source=0, target=0, peer=3),
    "gather": Arguments(source=1, target=0, peer=3),
    "scatter": Arguments(source=1, target=0, peer=3),
    "send": Arguments(source=0, target=0, peer=2),
    "recv": Arguments(source=0, target=0, peer=2),
}
# The positions of the splits among the arguments of c10d::alltoall_base_.
SPLITS_OUT_AT = 3
SPLITS_IN_AT = 4
# Rows for each member of a group. One None in it stands for all the entries that the profiler cut out.
Splits = tuple[int | None, ...]


def op_named(name: str) -> Op | Literal["no payload"] | None:
    """The op in any of torch's spellings, like `c10d::_allgather_base_`, `nccl:all_to_all` or `all_to_allv`.

    It is "no payload" for a call that moves no data, like a barrier, and None for an unknown name.
    """
    letters = re.sub("[^a-z]", "", name.rpartition(":")[2].lower())
    if _NO_PAYLOAD.match(letters):
        return "no payload"
    return next((op for start, op in _OPS.items() if letters.startswith(start)), None)


class Sighting(Struct, frozen=True, gc=False):
    """One collective on one rank. Sizes count elements, and splits count rows of `row_size` elements."""

    op: Op
    element_bytes: int | None = None
    size_in: int | None = None
    size_out: int | None = None
    splits_in: Splits | None = None  # () means even
    splits_out: Splits | None = None
    row_size: int | None = None
    single_tensor: bool | None = None  # for all-to-all: not the list form, whose empty splits say nothing
    peer: int | None = None  # the root or the other end, as a rank of the group
    own_position: int | None = None
    group_name: str | None = None
    group_ranks: tuple[int, ...] | None = None
    group_size: int | None = None
    group_handle: int | None = None  # an address, which tells groups apart within one process only
    backend: str | None = None

    def completed_by(self, other: "Sighting") -> "Sighting":
        """This sighting, with each field that it lacks taken from `other`."""
        return Sighting(*(theirs if ours is None else ours for ours, theirs in zip(astuple(self), astuple(other))))


@dataclass
class RankFile:
    """What one file shows of one rank.

    A reader fills it, `identity.identify` then settles `rank`, and from there on it is only read.
    A start in `markers` or `calls` is in microseconds in a profiler trace, and a node's id in an execution trace.
    """

    path: Path
    rank: int | None = None
    world_size: int | None = None
    host: str | None = None
    backend: str | None = None
    began: float = 0.0  # only orders the files of one rank, so its unit is the format's own
    groups: dict[str, tuple[int, ...]] = field(default_factory=dict)  # by name, where the trace lists them
    markers: list[tuple[float, int]] = field(default_factory=list)  # when each step starts, and its number
    durations_s: dict[int, float] = field(default_factory=dict)  # by step number, where the trace has times
    calls: list[tuple[float, Sighting]] = field(default_factory=list)
    unrecorded: Counter[str] = field(default_factory=Counter)  # communication with no sizes, by name
    _alike: dict[Sighting, Sighting] = field(default_factory=dict)

    def shared(self, sighting: Sighting) -> Sighting:
        """The one stored copy of this sighting. Steps repeat themselves, so sharing keeps a long trace small."""
        return self._alike.setdefault(sighting, sighting)

    def note_step(self, name: str, start: float, duration_s: float = 0.0) -> None:
        """Adds a marker if `name` is that of a profiler step."""
        if match := re.fullmatch(r"ProfilerStep#(\d+)", name):
            self.markers.append((start, int(match[1])))
            if 0 < duration_s < math.inf:
                self.durations_s.setdefault(int(match[1]), duration_s)


def check_record_count(count: int) -> None:
    if count > MAX_RECORDS:
        raise InputError(f"it is past the limit of {MAX_RECORDS:,} communication records: trace fewer steps")
