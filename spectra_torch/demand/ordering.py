"""The order of a step's collectives, as every rank would agree on it.

A channel is an op on a group, or the sends from one rank to another. Its k-th call is the same collective on all
its ranks, and goes in the earliest round after everything that those ranks did before.

Ranks that make the same calls with the same sorts of partner keep the same time. So they are sorted into kinds
first, and their channels into classes, and the order is worked out once for each.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from spectra_torch.demand.programs import Lane, Program, possible_senders
from spectra_torch.demand.symmetry import Edges, mixed, numbered, refined
from spectra_torch.records.transfers import Collective

# The op, the group's name, and the ranks: a Collective without its index.
Channel = tuple[str, str, str]
# A class of channels, and the index of a call on them.
_Node = tuple[int, int]


def channel_of(rank: int, lane: Lane) -> Channel | None:
    """Returns the lane's channel, or None if it ties no other rank: a receive from anyone, or a send to oneself."""
    if lane.op not in ("send", "recv"):
        return lane.op, lane.group.name, lane.group.ranks
    if lane.peer in (None, rank):
        return None
    ends = f"{rank},{lane.peer}" if lane.op == "send" else f"{lane.peer},{rank}"
    return "send", lane.group.name, ends


@dataclass(frozen=True)
class Kind:
    """Ranks whose calls fall in the same rounds."""

    ranks: list[int]
    calls: list[list[_Node]]  # for each lane; empty for one that has no channel


def _with_sources_named(programs: Mapping[int, Program]) -> Mapping[int, Program]:
    """Returns the programs with each receive from any source tied to its sender, where only one can be meant."""
    named = dict(programs)
    for (rank, group), senders in possible_senders(programs).items():
        if len(senders) == 1:
            lanes = (
                replace(lane, peer=min(senders)) if (lane.op, lane.group, lane.peer) == ("recv", group, None) else lane
                for lane in named[rank].lanes
            )
            named[rank] = replace(named[rank], lanes=tuple(lanes))
    return named


class _Clocks:
    """Runs each kind's calls until every one has a round. Rounds count from 1."""

    def __init__(self, programs: Sequence[Sequence[_Node]]) -> None:
        self.round_of: dict[_Node, int] = {}
        self._programs = [deque(program) for program in programs]
        # A kind is listed twice if, as in a ring, it is at both ends of a send.
        self._callers: dict[_Node, list[int]] = defaultdict(list)
        for kind, program in enumerate(programs):
            for node in program:
                self._callers[node].append(kind)
        self._clock = [0] * len(programs)
        self._waiting: dict[_Node, list[int]] = defaultdict(list)
        self._runnable = deque(range(len(programs)))
        while self._runnable or self._waiting:
            if self._runnable:
                self._run(self._runnable.popleft())
            else:
                self._place(self._deadlock())

    def _run(self, kind: int) -> None:
        program = self._programs[kind]
        while program and program[0] in self.round_of:
            self._clock[kind] = max(self._clock[kind], self.round_of[program.popleft()])
        if program:
            node = program[0]
            self._waiting[node].append(kind)
            if len(self._waiting[node]) == len(self._callers[node]):
                self._place([node])

    def _place(self, nodes: list[_Node]) -> None:
        kinds = [kind for node in nodes for kind in self._waiting.pop(node)]
        self.round_of.update(dict.fromkeys(nodes, 1 + max(self._clock[kind] for kind in kinds)))
        self._runnable.extend(kinds)

    def _deadlock(self) -> list[_Node]:
        """Returns collectives that wait for each other in a cycle. They were asynchronous, so they share a round."""
        visited: dict[_Node, int] = {}
        current = next(iter(self._waiting))
        while current not in visited:
            visited[current] = len(visited)
            heads = (self._programs[kind][0] for kind in self._callers[current])
            current = next((head for head in heads if head != current), current)
        return list(visited)[visited[current] :]


class Channels:
    """A step's channels, numbered in order of their lowest ranks. Lists by member follow the order of `programs`."""

    def __init__(self, programs: Mapping[int, Program]) -> None:
        self.programs = _with_sources_named(programs)
        self.numbers: dict[Channel, int] = {}
        self.channels_of: list[list[int]] = []  # by member and place
        self.places_of: list[tuple[int | None, ...]] = []  # by member and lane
        for rank, program in self.programs.items():
            own: dict[Channel, int] = {}  # each of the rank's channels has a place, which several lanes can share
            channels = (channel_of(rank, lane) for lane in program.lanes)
            self.places_of.append(tuple(own.setdefault(each, len(own)) if each else None for each in channels))
            self.channels_of.append([self.numbers.setdefault(channel, len(self.numbers)) for channel in own])
        self.names = list(self.numbers)
        counts = np.array(list(map(len, self.channels_of)), np.int64)
        members = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(members)) - np.repeat(np.cumsum(counts) - counts, counts)
        used = np.array([channel for each in self.channels_of for channel in each], np.int64)
        self.to_members = Edges(used, members, mixed(places))

    def names_at(self, member: int) -> list[Channel]:
        """Returns a member's channels, by place."""
        return [self.names[channel] for channel in self.channels_of[member]]


class Ordering:
    """The round of each of a step's collectives, and the kinds of its ranks."""

    def __init__(self, programs: Mapping[int, Program]) -> None:
        self.channels = Channels(programs)
        programs, numbers = self.channels.programs, self.channels.numbers
        ranks, channels_of, places_of = list(programs), self.channels.channels_of, self.channels.places_of
        shapes = (
            (id(program.order), places, *(lane.op for lane in program.lanes))
            for program, places in zip(programs.values(), places_of)
        )
        colours = np.zeros(len(numbers), np.uint64), mixed(np.array(numbered(shapes), np.int64))
        classes, kind_of = (each.tolist() for each in refined(*colours, self.channels.to_members))
        self._class_of = {channel: classes[number] for channel, number in numbers.items()}

        members: dict[int, list[int]] = defaultdict(list)
        for member, kind in enumerate(kind_of):
            members[kind].append(member)
        self.kinds: list[Kind] = []
        sequences = []
        for alike in members.values():
            first = alike[0]
            own_classes = [classes[channel] for channel in channels_of[first]]
            sequence, by_lane = _calls(programs[ranks[first]].order, places_of[first], own_classes)
            sequences.append(sequence)
            self.kinds.append(Kind([ranks[member] for member in alike], by_lane))
        self.round_of_call = _Clocks(sequences).round_of

    def round_of(self, collective: Collective) -> int | None:
        """Returns the collective's round, or None if the step has no such collective."""
        channel_class = self._class_of.get((collective.op, collective.group, collective.ranks))
        return None if channel_class is None else self.round_of_call.get((channel_class, collective.index))


def _calls(
    order: Sequence[int], places: Sequence[int | None], classes: Sequence[int]
) -> tuple[list[_Node], list[list[_Node]]]:
    """Returns one rank's calls that have a channel: in order, and by lane."""
    sequence: list[_Node] = []
    by_lane: list[list[_Node]] = [[] for _ in places]
    seen: Counter[int] = Counter()
    for lane in order:
        place = places[lane]
        if place is not None:
            node = classes[place], seen[place]
            seen[place] += 1
            sequence.append(node)
            by_lane[lane].append(node)
    return sequence, by_lane
