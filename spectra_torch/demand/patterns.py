"""What all the calls of a channel put on links. Channels whose members lie alike and call alike share a pattern."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats, Ints
from spectra_torch.config.schema import Limits
from spectra_torch.demand import links, wire
from spectra_torch.demand.builder import DemandBuilder
from spectra_torch.demand.links import Loads, Spread
from spectra_torch.demand.programs import Lane, Program, misfit
from spectra_torch.demand.wire import Choice
from spectra_torch.records.transfers import Group, Op, Transfer


class _Part(NamedTuple):
    """One member's part in one call."""

    size: float
    calls: int  # that it is the sum of
    root: int  # a position
    row: int | None  # of its splits


@dataclass(frozen=True, eq=False)
class _Column:
    """One member's parts in all of a channel's calls."""

    parts: Sequence[_Part]
    splits: Sequence[Floats]
    is_sampled: bool


@dataclass(frozen=True, eq=False)
class Pattern:
    """A channel's distinct calls, and which of them each call is."""

    variants: Sequence[Loads]
    variant_of: Ints
    is_sampled: bool  # its splits were drawn at random, as a described job's are
    # The channels that follow it: each one's number, its members' ranks, and its racks in order of appearance.
    channels: list[int] = field(default_factory=list)
    ranks: list[Sequence[int]] = field(default_factory=list)
    racks: list[Sequence[int]] = field(default_factory=list)

    def variants_at(self, indices: Ints) -> Ints:
        """Returns the variant of each of these calls. A receive that no send answers has the last, with no loads."""
        return np.append(self.variant_of, len(self.variants) - 1)[np.minimum(indices, len(self.variant_of))]

    @cached_property
    def local_s(self) -> Floats:
        """[variants, members, links of a rank]."""
        return np.array([loads.local_s for loads in self.variants])

    @cached_property
    def latency_s(self) -> Floats:
        return np.array([loads.latency_s for loads in self.variants])

    @cached_property
    def crossings(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """The variant, sender, receiver, bytes and highest rate of each pair of racks in each variant."""
        variant = np.repeat(np.arange(len(self.variants)), [len(loads.bytes) for loads in self.variants])
        columns = zip(*((each.senders, each.receivers, each.bytes, each.most_bytes_per_s) for each in self.variants))
        senders, receivers, sizes, rates = map(np.concatenate, columns)
        return variant, senders, receivers, sizes, rates


def _in_order_of_appearance(values: Sequence[Hashable]) -> tuple[int, ...]:
    numbers: dict[Hashable, int] = {}
    return tuple([numbers.setdefault(value, len(numbers)) for value in values])


# A rank's lanes on one channel: its program, and their indices there.
Use = tuple[Program, tuple[int, ...]]


class Patterns:
    """Sorts a step's channels into patterns, as each is added."""

    def __init__(self, builder: DemandBuilder, limits: Mapping[str, Limits]) -> None:
        self._builder = builder
        self._limits = limits  # by backend
        self._patterns: dict[Hashable, Pattern] = {}
        self._columns: dict[Hashable, _Column] = {}
        self._spreads: dict[tuple[tuple[int, ...], tuple[int, ...]], Spread] = {}
        self._units: dict[Hashable, Loads] = {}

    def add(self, channel: int, op: Op, group: Group, ranks: Sequence[int], uses: dict[int, Use]) -> Pattern:
        """Returns the pattern of a channel among these ranks: a group's members, or a sender and its receiver."""
        builder, placement = self._builder, self._builder.placement
        limits = self._limits[group.backend]
        rank, (program, (lane, *_)) = next(iter(uses.items()))
        try:
            racks = [placement.rack_of[member] for member in ranks]
            where = _in_order_of_appearance([placement.host_of[member] for member in ranks])
        except IndexError:
            raise misfit(rank, op, group) from None
        key = where, _in_order_of_appearance(racks)
        spread = self._spreads.get(key) or self._spreads.setdefault(key, Spread(*key))
        is_modelled = op not in wire.EXACT_OPS and (max(spread.racks) > 0 or bool(limits))
        choice = builder.choice(rank, program.lanes[lane]) if is_modelled else Choice.always("direct")
        senders = ranks[:1] if op == "send" else ranks
        columns = tuple([self._column(member, ranks, *uses[member]) if member in uses else None for member in senders])
        alike = op, id(spread), choice, limits, columns
        pattern = self._patterns.get(alike)
        if pattern is None:
            pattern = self._patterns[alike] = self._pattern(op, spread, choice, limits, columns)
        pattern.channels.append(channel)
        pattern.ranks.append(ranks)
        pattern.racks.append(list(dict.fromkeys(racks)))
        return pattern

    def _column(self, rank: int, ranks: Sequence[int], program: Program, indices: tuple[int, ...]) -> _Column:
        lanes = [program.lanes[index] for index in indices]
        try:
            # A trace need not name the root of a call that stays in its rack, and the first member then stands in.
            roots = [0 if lane.peer is None else ranks.index(lane.peer) for lane in lanes]
        except ValueError:
            raise misfit(rank, lanes[0].op, lanes[0].group) from None
        interleaving = (id(program.order), indices) if len(lanes) > 1 else None
        key = interleaving, *roots, *map(_content, lanes)
        if key not in self._columns:
            parts, splits = {}, list[Floats]()
            for index, lane, root in zip(indices, lanes, roots):
                rows = dict(zip(lane.uneven, lane.row_of or range(len(lane.uneven))))
                counts = lane.counts or (1,) * len(lane.sizes)
                own = [
                    _Part(size, count, root, len(splits) + rows[call] if call in rows else None)
                    for call, (size, count) in enumerate(zip(lane.sizes, counts))
                ]
                parts[index] = iter(own)
                splits += [] if lane.splits is None else list(lane.splits)
            in_order = [next(parts[index]) for index in program.order if index in parts] if interleaving else own
            self._columns[key] = _Column(in_order, splits, any(lane.row_of for lane in lanes))
        return self._columns[key]

    def _pattern(
        self, op: Op, spread: Spread, choice: Choice, limits: Limits, columns: Sequence[_Column | None]
    ) -> Pattern:
        distinct = [column for column in dict.fromkeys(columns) if column]
        numbers: dict[tuple[_Part | None, ...], int] = defaultdict(lambda: len(numbers))
        variant_of = [numbers[call] for call in zip_longest(*(column.parts for column in distinct))]
        variants = []
        for call in numbers:
            part_of = dict(zip(distinct, call))
            parts = [part_of[column] if column else None for column in columns]
            variants.append(self._loads(op, spread, choice, limits, parts, columns))
        variants.append(links.of_exchange(np.zeros((0, 0)), spread, Limits()))
        return Pattern(variants, np.array(variant_of, np.int64), any(column.is_sampled for column in distinct))

    def _loads(
        self,
        op: Op,
        spread: Spread,
        choice: Choice,
        limits: Limits,
        parts: Sequence[_Part | None],
        columns: Sequence[_Column | None],
    ) -> Loads:
        members = len(spread.hosts)
        first = next(part for part in parts if part)
        # NCCL makes broadcasts of an uneven call, and those are rings.
        model = choice.model(first.size / first.calls) if first.row is None else choice.large
        if first.row is None and first.size and parts.count(first) == len(parts):
            key = op, id(spread), model, limits, first.root
            if key not in self._units:
                unit = Transfer(op, 0, members, first.root)
                self._units[key] = links.of_transfers([unit] * len(parts), model, spread, limits)
            return self._units[key].scaled(first.size / members, first.calls)
        rows = [
            column.splits[part.row] if column and part and part.row is not None else None
            for part, column in zip(parts, columns)
        ]
        if op == "all_to_all":
            matrix = np.zeros((members, members))
            for sender, (part, row) in enumerate(zip(parts, rows)):
                if part:
                    matrix[sender] = part.size / members if row is None else row
            return links.of_exchange(matrix, spread, limits).scaled(1, first.calls)
        transfers = [
            Transfer(op, 0, part.size, part.root, None if row is None else tuple(row.tolist())) if part else None
            for part, row in zip(parts, rows)
        ]
        return links.of_transfers(transfers, model, spread, limits).scaled(1, first.calls)


def _content(lane: Lane) -> Hashable:
    """Returns a key that is equal only for lanes of equal calls. Equal sizes are the very same tuple."""
    if lane.splits is None:
        return id(lane.sizes), lane.counts
    return blake2b(lane.splits.tobytes(), digest_size=16).digest(), lane.sizes, tuple(lane.uneven), lane.row_of
