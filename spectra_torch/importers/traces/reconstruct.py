"""From sightings on some ranks to the transfers of all of them, inventing nothing."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from spectra_torch.config.hostlists import in_natural_order
from spectra_torch.errors import InputError
from spectra_torch.importers.findings import RECAPTURE, Findings
from spectra_torch.importers.traces.exchange import exchanged_bytes
from spectra_torch.importers.traces.identity import GroupFinder, identify
from spectra_torch.importers.traces.sightings import ROOTED, RankFile, Sighting
from spectra_torch.traffic.gaps import NOTE_OF_MISSING
from spectra_torch.traffic.records import Call, Group, Op, pack_ranks

# A step's transfers are all held at once, so this trades the largest job against memory. A round figure, not tuned.
_MAX_TRANSFERS_PER_STEP = 20_000_000


class _TracedStep(NamedTuple):
    """One rank's calls in one step."""

    number: int | None  # None if the file has no step markers
    file: RankFile
    calls: list[Sighting]


_Step = dict[int, _TracedStep]  # by rank


class _Key(NamedTuple):
    """One collective, named alike on all its ranks. A send and its receive are one."""

    op: Op
    group: Group
    ends: tuple[int, ...]  # the sender and receiver of a send, and empty for any other op
    number: int  # how many with the same op, group and ends came before it in the step


def _steps_of(file: RankFile, findings: Findings) -> list[_TracedStep]:
    """Splits a file's calls into steps. Calls before the first marker belong to the first step."""
    # By time, since DDP's all-reduces run on another thread than the marker. Of a repeated marker the earliest counts.
    start_of = {number: start for start, number in sorted(file.markers, reverse=True)}
    numbers = sorted(start_of, key=lambda number: start_of[number])
    starts = [start_of[number] for number in numbers]
    steps = [_TracedStep(number, file, []) for number in numbers]
    if not steps:
        steps = [_TracedStep(None, file, [])]
        findings.note(
            "markers", "a trace has no step marker, so it counts as one step: call profiler.step() to get them"
        )
    for start, call in sorted(file.calls, key=itemgetter(0)):  # by start alone, as sightings have no order
        index = max(bisect_right(starts, start) - 1, 0)
        steps[index].calls.append(call)
    return steps


def _line_up(files: Sequence[RankFile], findings: Findings) -> list[_Step]:
    """The job's steps in order. Ranks are matched by step number if those are unique, and else by position."""
    by_rank: dict[int, list[_TracedStep]] = defaultdict(list)
    earlier: dict[int, RankFile] = {}
    for file in sorted(files, key=lambda file: (file.began, in_natural_order(str(file.path)))):
        rank = file.rank or 0
        twin = earlier.get(rank)
        if twin and file.began and (twin.began, twin.markers, twin.calls) == (file.began, file.markers, file.calls):
            findings.note("copies", f"{file.path.name} is a copy of {twin.path.name}, and counts once")
            continue
        earlier[rank] = file
        by_rank[rank] += _steps_of(file, findings)
    numbers = [[traced.number for traced in own] for own in by_rank.values()]
    by_number = all(None not in own and len(set(own)) == len(own) for own in numbers)
    lined_up: dict[int, _Step] = defaultdict(dict)
    for rank in sorted(by_rank):
        for position, traced in enumerate(by_rank[rank]):
            place = (traced.number or 0) if by_number else position
            lined_up[place][rank] = traced
    steps = [lined_up[number] for number in sorted(lined_up)]
    while len(steps) > 1 and not any(traced.calls for traced in steps[-1].values()):
        steps.pop()  # the profiler opens a step as it stops
    return steps


def _payload_bytes(call: Sighting, members: int) -> int | None:
    """The `bytes` of the call's Transfer in a group of `members` ranks, or None if this sighting does not show it."""
    whole = call.size_in  # elements of all members together
    part = None  # elements of one member
    if call.op == "all_gather":
        whole = call.size_out
        part = call.size_in
    elif call.op == "reduce_scatter":
        part = call.size_out
    elif call.op == "scatter" and call.size_out:
        whole = None
        part = call.size_out
    elif call.op == "recv":
        whole = call.size_in or call.size_out
    # Some versions of torch record one rank's part on both sides of the list forms.
    size = part * members if part is not None and whole in (None, part) else whole
    return None if size is None or call.element_bytes is None else size * call.element_bytes


class Job:
    """The calls of all of a job's ranks, rebuilt from the files of some of them.

    Making one settles `world_size` and `hosts`. Then iterate `steps` to its end: only after that are `has_traffic`
    and the findings complete. Both raise InputError for files that lack too much or contradict each other.
    """

    def __init__(self, files: Sequence[RankFile], findings: Findings) -> None:
        self._findings = findings
        unrecorded = sum((file.unrecorded for file in files), Counter[str]())
        listed = ", ".join(f"{count:,} {name}" for name, count in unrecorded.items())
        if not any(file.calls for file in files):
            cause = f"{listed} have no record of their sizes" if listed else "the traces hold no collective"
            raise InputError(f"there is no traffic to import: {cause}. Profile CPU activity too. {RECAPTURE}")
        if listed:
            advice = "declare such traffic with plugin.record() under `spectra run`"
            findings.note("unrecorded", f"{NOTE_OF_MISSING} {listed} have no record of size or group; {advice}")
        self.world_size = identify(files, findings)
        self.hosts = {file.rank or 0: file.host for file in files}
        self._finders = {file.path: GroupFinder(file, self.world_size, findings) for file in files}
        self._groups: dict[tuple[Path, Sighting], Group] = {}
        self._steps = _line_up(files, findings)
        self.has_traffic = False

    def _group_of(self, file: RankFile, call: Sighting) -> Group:
        if (group := self._groups.get((file.path, call))) is None:
            ranks = pack_ranks(self._finders[file.path].ranks_of(call))
            group = Group(call.group_name or "unnamed", ranks, call.backend or str(file.backend or "nccl"))
            self._groups[file.path, call] = group
        return group

    def steps(self) -> Iterator[dict[int, list[Call]]]:
        """Yields each step's calls, by rank. A rank that takes part in none is left out."""
        for number, step in enumerate(self._steps):
            yield self._calls_of(number, step)

    def duration_s(self, number: int, rank: int) -> float | None:
        """How long the step took on that rank, if its trace tells."""
        traced = self._steps[number].get(rank)
        return traced.file.durations_s.get(traced.number) if traced and traced.number is not None else None

    def _calls_of(self, number: int, step: _Step) -> dict[int, list[Call]]:
        programs: dict[int, list[_Key]] = defaultdict(list)
        sightings: dict[_Key, dict[int, Sighting]] = defaultdict(dict)
        for rank, traced in step.items():
            seen = Counter[tuple[Op, Group, tuple[int, ...]]]()
            for call in traced.calls:
                if kind := self._kind_of(rank, traced.file, call):
                    key = _Key(*kind, seen[kind])
                    programs[rank].append(key)
                    sightings[key][rank] = call
                    seen[kind] += 1
        if sum(len(key.ends or key.group.members) for key in sightings) > _MAX_TRANSFERS_PER_STEP:
            raise InputError(f"step {number} is past the limit of {_MAX_TRANSFERS_PER_STEP:,} transfers")
        parts = {key: self._parts(key, by_rank, f"step {number}'s {key.op}") for key, by_rank in sightings.items()}
        for key, by_rank in sightings.items():
            for rank in parts[key].keys() - by_rank.keys():
                programs[rank].append(key)
                if rank in step:
                    self._findings.note(
                        "unmatched", f"rank {rank}'s trace lacks its side of a {key.op} in step {number}"
                    )
        if absent := [rank for rank in range(self.world_size) if rank not in step]:
            self._findings.note("absent", self._describe_absent(absent, sightings))
        return {rank: [parts[key][rank] for key in keys] for rank, keys in programs.items()}

    def _describe_absent(self, absent: list[int], sightings: Mapping[_Key, object]) -> str:
        text = f"there is no trace of rank {pack_ranks(absent)}, whose part is inferred from what the others saw"
        if all(len(key.ends or key.group.members) == self.world_size for key in sightings):
            return text
        return f"{NOTE_OF_MISSING} {text}. Any collective among those ranks alone is absent: import every rank's trace"

    def _kind_of(self, rank: int, file: RankFile, call: Sighting) -> tuple[Op, Group, tuple[int, ...]] | None:
        """The op, group and ends of the call's _Key, or None for a call that adds no traffic."""
        group = self._group_of(file, call)
        if len(group.members) == 1:
            return None
        if _payload_bytes(call, len(group.members)) is None:
            raise InputError(f"{file.path}: a {call.op} has no recorded size or element type. {RECAPTURE}")
        if call.peer is not None and not 0 <= call.peer < len(group.members):
            raise InputError(f"{file.path}: a {call.op} names member {call.peer} of a group of {len(group.members)}")
        if call.op not in ("send", "recv"):
            return call.op, group, ()
        if call.peer is None and call.op == "send":
            raise InputError(f"{file.path}: a send does not record its receiver. {RECAPTURE}")
        if call.peer is None:
            return None  # its sender's trace has the bytes
        other = group.members[call.peer]
        return "send", group, (rank, other) if call.op == "send" else (other, rank)

    def _parts(self, key: _Key, by_rank: Mapping[int, Sighting], where: str) -> dict[int, Call]:
        """Each participant's call in one collective, by rank, from the sightings of those that have a trace."""
        group = key.group
        ranks = group.members
        if key.op == "all_to_all":
            by_position = {ranks.index(rank): call for rank, call in by_rank.items()}
            rows = exchanged_bytes(by_position, ranks, where, self._findings).round().astype(int).tolist()
            calls: dict[int, Call] = {}
            for rank, row in zip(ranks, rows):
                if any(row):
                    self.has_traffic = True
                uneven_splits = tuple(row) if len(set(row)) > 1 else None
                calls[rank] = (key.op, group, sum(row), None, uneven_splits)
            return calls
        sizes = {rank: _payload_bytes(call, len(ranks)) or 0 for rank, call in by_rank.items()}
        if len(set(sizes.values())) > 1:
            all_parts_known = len(by_rank) == len(ranks) and all(call.size_in is not None for call in by_rank.values())
            if key.op == "all_gather" and all_parts_known:
                # An uneven list: torch records each rank's own part times the size of the group.
                splits = tuple((by_rank[r].size_in or 0) * (by_rank[r].element_bytes or 0) for r in ranks)
                self.has_traffic = True
                return dict.fromkeys(ranks, (key.op, group, sum(splits), None, splits))
            low = min(sizes, key=lambda rank: sizes[rank])
            high = max(sizes, key=lambda rank: sizes[rank])
            raise InputError(
                f"{where} does not add up: it is {sizes[low]:,} bytes on rank {low} "
                f"and {sizes[high]:,} on rank {high}. Are the files from the same steps?"
            )
        size = next(iter(sizes.values()))
        if size > 0:
            self.has_traffic = True
        if key.ends:
            sender, receiver = key.ends
            return {sender: ("send", group, size, receiver, None), receiver: ("recv", group, size, sender, None)}
        root = None
        if key.op in ROOTED:
            known = [call.peer for call in by_rank.values() if call.peer is not None]
            if not known:
                self._findings.guess("roots", f"the root of a {key.op} is not recorded")
            root = ranks[known[0] if known else 0]
        return dict.fromkeys(ranks, (key.op, group, size, root, None))
