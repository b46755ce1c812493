"""A rank's calls in one step, in a form that ranks with like calls can share."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from spectra_torch.arrays import Floats, Ints
from spectra_torch.errors import InputError
from spectra_torch.records.transfers import Group, Op, RankStep, Transfer, size_class

_LANE_KEY = attrgetter("op", "group", "peer")
_ENDS = ("send", "recv")
_BYTES = attrgetter("bytes")
_SPLITS = attrgetter("splits")
_CALLS = attrgetter("calls")
_AT = attrgetter("at_s")
_NEEDED = attrgetter("needed_s")


def misfit(rank: int, op: Op, group: Group) -> InputError:
    return InputError(f"rank {rank}'s {op} does not fit its group {group.ranks}: check its ranks, peer and splits")


class Lane(Struct, frozen=True, gc=False, eq=False):
    """All of a rank's calls of one op, on one group and with one peer."""

    op: Op
    group: Group
    peer: int | None
    sizes: tuple[float, ...]  # the bytes of each call
    uneven: Sequence[int] = ()  # which of the calls have splits
    splits: Floats | None = None  # [len(uneven), members]
    # Only in a described job's all-to-alls, whose calls are all uneven and repeat a few rows of splits: each one's row.
    row_of: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()  # how many calls each size is the sum of, if any is of several

    def all_splits(self) -> Floats:
        """Returns splits [calls, members], for the even calls too; or with `row_of`, [rows, members]."""
        if self.splits is not None and len(self.uneven) == len(self.sizes):
            return self.splits
        members = len(self.group.members)
        splits = np.repeat(np.array(self.sizes, np.float64)[:, None] / members, members, axis=1)
        if self.splits is not None:
            splits[list(self.uneven)] = self.splits
        return splits

    @property
    def calls(self) -> int:
        return sum(self.counts) or len(self.sizes)

    def summed(self) -> Iterator[Transfer]:
        """Yields the lane's calls as `condense` sums them: even ones by their class of size, and uneven ones as one."""
        counts = self.counts or (1,) * len(self.sizes)
        uneven = set(self.uneven)
        by_class: dict[int | None, list[int]] = defaultdict(list)
        classes = {each: size_class(self.op, self.group, each[0] / each[1]) for each in set(zip(self.sizes, counts))}
        if not uneven and len(set(classes.values())) == 1:
            yield Transfer(self.op, 0, sum(self.sizes), self.peer, None, sum(counts))
            return
        for call, each in enumerate(zip(self.sizes, counts)):
            by_class[None if call in uneven else classes[each]].append(call)
        for kind, calls in by_class.items():
            size, count = sum(self.sizes[call] for call in calls), sum(counts[call] for call in calls)
            yield Transfer(self.op, 0, size, self.peer, self._summed_splits() if kind is None else None, count)

    def _summed_splits(self) -> tuple[float, ...]:
        assert self.splits is not None
        return tuple((np.bincount(self.row_of) @ self.splits if self.row_of else self.splits.sum(axis=0)).tolist())


class Clock(Struct, frozen=True, gc=False, eq=False):
    """A program's launches and waits in the order in which they happen, one of each for every call.

    Attributes:
        calls: Each one's call, by its position in the program. Those on one group are launched in that order.
        waits: Which of them are waits.
        readings_s: The compute clock at each, which never goes back.
        compute_s: The compute clock at the step's end.
    """

    calls: Ints
    waits: NDArray[np.bool_]
    readings_s: Floats
    compute_s: float

    @staticmethod
    def blocking(count: int) -> "Clock":
        """Returns the clock of so many blocking calls with no compute."""
        return Clock(np.repeat(np.arange(count), 2), np.tile([False, True], count), np.zeros(2 * count), 0.0)

    @staticmethod
    def of_readings(at_s: Sequence[float | None], needed_s: Sequence[float | None], compute_s: float | None) -> "Clock":
        """Returns the clock that a trace's keys describe. Raises ValueError if they contradict each other.

        A launch with no reading has that of the one before. At equal readings launches come first, but a call that
        blocks is waited for at once.
        """
        given_s, waits_s = np.array(at_s, np.float64), np.array(needed_s, np.float64)  # None becomes NaN
        launches_s = np.fmax.accumulate(np.append(0.0, given_s))[1:]
        blocks = np.isnan(waits_s)
        readings_s = np.column_stack([launches_s, np.where(blocks, launches_s, waits_s)]).ravel()
        end_s = float(readings_s.max(initial=0.0)) if compute_s is None else compute_s
        for is_wrong, fault in (
            (given_s < launches_s, "at_s is less than that of an earlier one"),
            (waits_s < launches_s, "needed_s is less than its at_s"),
            (readings_s[1::2] > end_s, "at_s or needed_s is past the step's compute_s"),
        ):
            if is_wrong.any():
                raise ValueError(f"in transfer {is_wrong.argmax()}, {fault}")
        order = np.lexsort([np.column_stack([np.zeros_like(blocks), ~blocks]).ravel(), readings_s])
        return Clock(order // 2, order % 2 == 1, readings_s[order], end_s)


class Program(Struct, frozen=True, gc=False, eq=False):
    order: tuple[int, ...]  # the lane of each call
    lanes: tuple[Lane, ...]
    clock: Clock | None = None  # with none, every call blocks and there is no compute


def is_timed(record: RankStep) -> bool:
    """Returns whether the record has any reading of the compute clock."""
    readings = {record.compute_s, *map(_AT, record.transfers), *map(_NEEDED, record.transfers)}
    return readings != {None}


def is_summed(record: RankStep) -> bool:
    """Returns whether the record has nothing left to sum. Raises IndexError if a call's group is not listed."""
    keys = list(map(_LANE_KEY, record.transfers))
    lanes = set(keys)
    if any(group >= len(record.groups) for _, group, _ in lanes):
        raise IndexError
    if len(lanes) == len(keys):
        return True
    if len(lanes) < len(list(groupby(keys))):
        return False
    classes = (
        None if each.splits else size_class(each.op, record.groups[each.group], each.bytes / each.calls)
        for each in record.transfers
    )
    return len(set(zip(keys, classes))) == len(keys)


class ProgramMaker:
    """Makes the programs of one step. Among them, an equal `order`, `clock` or `sizes` is the very same object."""

    def __init__(self) -> None:
        self._orders: dict[tuple[int, ...], tuple[tuple[int, ...], list[list[int]]]] = {}
        self._sizes: dict[tuple[float, ...], tuple[float, ...]] = {}
        self._clocks: dict[object, Clock] = {}

    def _shared_order(self, order: tuple[int, ...], lanes: int) -> tuple[tuple[int, ...], list[list[int]]]:
        """Returns the one copy of `order`, and where each lane's calls stand in it."""
        known = self._orders.get(order)
        if known is None:
            positions: list[list[int]] = [[] for _ in range(lanes)]
            for position, lane in enumerate(order):
                positions[lane].append(position)
            known = self._orders[order] = order, positions
        return known

    def make(self, rank: int, record: RankStep) -> Program:
        # There can be millions of calls in a step, so each pass over them is a map, which runs in C.
        keys = list(map(_LANE_KEY, record.transfers))
        lane_of = {key: lane for lane, key in enumerate(dict.fromkeys(keys))}
        order, positions = self._shared_order(tuple(map(lane_of.__getitem__, keys)), len(lane_of))
        all_sizes = list(map(_BYTES, record.transfers))
        all_splits = list(map(_SPLITS, record.transfers))
        has_splits = any(all_splits)
        has_sums = max(map(_CALLS, record.transfers), default=1) > 1
        lanes = []
        for (op, group_index, peer), own in zip(lane_of, positions):
            group = record.groups[group_index]
            sizes = tuple(map(all_sizes.__getitem__, own))
            sizes = self._sizes.setdefault(sizes, sizes)
            counts = tuple(record.transfers[call].calls for call in own) if has_sums else ()
            if not (has_splits and any(map(all_splits.__getitem__, own))):
                lanes.append(Lane(op, group, peer, sizes, counts=counts))
                continue
            rows = list(map(all_splits.__getitem__, own))
            uneven = range(len(rows)) if all(rows) else [call for call, row in enumerate(rows) if row]
            rows = list(filter(None, rows))
            if set(map(len, rows)) != {len(group.members)}:
                raise misfit(rank, op, group)
            lanes.append(Lane(op, group, peer, sizes, uneven, np.array(rows, np.float64), counts=counts))
        return Program(order, tuple(lanes), self._shared_clock(record) if is_timed(record) else None)

    def _shared_clock(self, record: RankStep) -> Clock:
        readings = tuple(map(_AT, record.transfers)), tuple(map(_NEEDED, record.transfers)), record.compute_s
        if readings not in self._clocks:
            self._clocks[readings] = Clock.of_readings(*readings)
        return self._clocks[readings]


def possible_senders(programs: Mapping[int, Program]) -> dict[tuple[int, Group], set[int]]:
    """Returns, for each rank and group with a receive from any source, the senders that no receive names."""
    lanes = [(rank, lane) for rank, program in programs.items() for lane in program.lanes if lane.op in _ENDS]
    senders: dict[tuple[int, Group], set[int]] = {
        (rank, lane.group): set() for rank, lane in lanes if lane.op == "recv" and lane.peer is None
    }
    if not senders:
        return {}
    for rank, lane in lanes:
        if lane.op == "send" and lane.peer is not None and (lane.peer, lane.group) in senders:
            senders[lane.peer, lane.group].add(rank)
    for (rank, group), found in senders.items():
        named = {lane.peer for lane in programs[rank].lanes if lane.op == "recv" and lane.group == group}
        if found - named:
            found -= named
    return senders
