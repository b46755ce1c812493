"""A rank's calls in one step, in a form that ranks with like calls can share."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np
from msgspec import Struct

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError
from spectra_torch.records.transfers import Group, Op, RankStep, Transfer, size_class

_LANE_KEY = attrgetter("op", "group", "peer")
_ENDS = ("send", "recv")
_BYTES = attrgetter("bytes")
_SPLITS = attrgetter("splits")
_CALLS = attrgetter("calls")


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


class Program(Struct, frozen=True, gc=False, eq=False):
    order: tuple[int, ...]  # the lane of each call
    lanes: tuple[Lane, ...]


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
    """Makes the programs of one step. Among them, an equal `order` or equal `sizes` is the very same tuple."""

    def __init__(self) -> None:
        self._orders: dict[tuple[int, ...], tuple[tuple[int, ...], list[list[int]]]] = {}
        self._sizes: dict[tuple[float, ...], tuple[float, ...]] = {}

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
        return Program(order, tuple(lanes))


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
