"""Finds who is who in a set of traces: each file's rank, the size of the job, and the ranks of each call."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.source import distinct_names
from spectra_torch.importers.traces.rank_file import RankFile, TracedCall
from spectra_torch.records.transfers import pack_ranks
from spectra_torch.units import counted

# The threads that gloo starts for each process group, given one network interface.
_GLOO_WORKERS_PER_GROUP = 2
# Every rank gets a file, traced or not, so this trades the largest job against what one bad number can write.
_MAX_IMPORTED_RANKS = 131_072


class _FoundGroup(NamedTuple):
    ranks: tuple[int, ...]
    # The call names no group, and this is the only one that fits among those that the trace lists. But a trace
    # lists only the groups that were there when it began, so anything that the ranks disagree on refutes it.
    is_presumed: bool = False


def _stated_ranks(file: RankFile, call: TracedCall) -> tuple[int, ...] | None:
    """Returns the members of the call's group, if the call lists them or names a group that the file lists."""
    return file.groups.get(call.group_name or "") or call.group_ranks


def _size_shown(call: TracedCall) -> int | None:
    """Returns the size of the call's group, if the call states it or its splits or sizes imply it."""
    if call.group_size:
        return call.group_size
    if call.pieces:
        return len(call.pieces)
    if call.op == "all_to_all" and call.splits_in and None not in call.splits_in:
        return len(call.splits_in)
    if call.op in ("all_gather", "reduce_scatter") and call.size_in and call.size_out:
        return max(call.size_in, call.size_out) // min(call.size_in, call.size_out)
    return None


def _sizes_by_handle(file: RankFile) -> dict[int, int]:
    """Returns each group's size by its address, which is all that old execution traces know a group by."""
    sizes: dict[int, int] = {}
    for call in file.distinct_calls():
        if call.group_handle is not None and (size := _size_shown(call)):
            sizes.setdefault(call.group_handle, size)
    return sizes


def _positions_by_handle(file: RankFile) -> dict[int, int]:
    """Returns the rank's position in each group that it knows by its address."""
    calls = file.distinct_calls()
    return {
        call.group_handle: call.own_position
        for call in calls
        if call.group_handle is not None and call.own_position is not None
    }


def _sizes_from_positions(files: Sequence[RankFile], world_size: int) -> list[dict[int, int]]:
    """Returns each file's sizes of groups by their addresses, as far as the positions of all ranks show them.

    An address differs between processes, but the members of a group make the same calls on it. So calls that were
    made from every position are on the whole job, and calls made only from position 0 are on groups of one.
    """
    sizes: list[dict[int, int]] = [{} for _ in files]
    if len(files) != world_size or len({file.rank for file in files}) != world_size:
        return sizes
    holders: dict[object, list[tuple[int, int, int]]] = defaultdict(list)  # file, address and position, by the calls
    for index, file in enumerate(files):
        positions = _positions_by_handle(file)
        if not positions:
            return sizes
        made: dict[int | None, list[object]] = defaultdict(list)
        for _, call in file.calls:
            made[call.group_handle].append((call.op, call.size_in if call.op == "all_reduce" else None))
        for handle, position in positions.items():
            holders[tuple(made[handle])].append((index, handle, position))
    for held in holders.values():
        from_own_rank = all(position == files[index].rank for index, _, position in held)
        if from_own_rank and len({index for index, _, _ in held}) == world_size:
            for index, handle, _ in held:
                sizes[index][handle] = world_size
    if world_size > 1 and any(sizes):
        for held in holders.values():
            if len(held) >= world_size and not any(position for _, _, position in held):
                for index, handle, _ in held:
                    sizes[index][handle] = 1
    return sizes


def _groups_by_name(files: Sequence[RankFile]) -> dict[str, tuple[int, ...]]:
    """Returns the groups that calls name but do not list, where as many ranks use the name as it has members."""
    positions: dict[tuple[str, int], dict[int, int | None]] = defaultdict(dict)  # by name and size, then by rank
    for file in files:
        for call in file.distinct_calls():
            if call.group_name and call.group_size:
                users = positions[call.group_name, call.group_size]
                if users.get(file.rank or 0) is None:
                    users[file.rank or 0] = call.own_position
    groups = {}
    for (name, size), users in positions.items():
        known = [position for position in users.values() if position is not None]
        if len(users) == size and len(set(known)) == len(known):
            ordered = sorted(users, key=lambda rank: users[rank] or 0) if len(known) == size else sorted(users)
            groups[name] = tuple(ordered)
    return groups


def _sign_of_unlisted_group(file: RankFile, listed: int, is_subgroup: bool) -> str | None:
    """Returns what in the file shows a group beyond the `listed` ones that its rank is in, if anything does.

    `is_subgroup` says that the listed group that fits the call is smaller than the job.
    """
    workers = _GLOO_WORKERS_PER_GROUP * listed
    if file.makes_group:
        return "shows a call that makes a process group"
    if file.gloo_workers > workers:
        return "has more of gloo's threads than its groups start"
    # Any other thread raises this count too, so it is held only against a job that is known to split its ranks.
    if is_subgroup and file.backend == "gloo" and file.threads > 1 + workers:
        return "has more threads than the main one and those that its groups start"
    return None


class GroupFinder:
    """Finds the group of each call. Make it after `identify`, then call `group_of` in any order."""

    def __init__(self, files: Sequence[RankFile], world_size: int, findings: Findings) -> None:
        self._world = tuple(range(world_size))
        self._findings = findings
        self._by_name = _groups_by_name(files)
        self._shown_sizes = {file.path: _sizes_by_handle(file) for file in files}
        self._implied_sizes = dict(zip((file.path for file in files), _sizes_from_positions(files, world_size)))

    def group_of(self, file: RankFile, call: TracedCall) -> _FoundGroup:
        """Returns the call's group: as the trace states it, or the only one that fits, or else a recorded guess."""
        rank = file.rank or 0
        if call.group_size == 1:
            return _FoundGroup((rank,))
        if stated := _stated_ranks(file, call) or self._by_name.get(call.group_name or ""):
            if rank not in stated or min(stated) < 0:
                raise InputError(
                    f"{file.path}: rank {rank} is not in the group of its {call.op}. Check that this is the file's rank"
                )
            return _FoundGroup(stated)
        size = self._size_of(file, call)
        if size == 1 or file.world_size == 1:
            return _FoundGroup((rank,))
        if size == len(self._world):
            self._findings.note("groups", "some calls name no process group, but only one fits them")
            return _FoundGroup(self._world)
        own_groups = [ranks for ranks in file.groups.values() if rank in ranks]
        possible = {ranks for ranks in own_groups if size in (None, len(ranks))}
        if call.group_name and file.groups:
            lack = f"process group {call.group_name!r} was made after the trace began, and its ranks are not recorded"
        elif len(possible) != 1:
            recorder = "gloo's trace" if (call.backend or file.backend) == "gloo" else file.path.name
            lack = f"{recorder} does not record which process group each {call.op} ran on"
        else:
            (listed,) = possible
            sign = _sign_of_unlisted_group(file, len(own_groups), len(listed) < len(self._world))
            # In a job of two, any later group that can carry traffic is the whole job again.
            if sign is None or len(self._world) <= 2:
                self._note_presumed(listed)
                return _FoundGroup(listed, is_presumed=True)
            lack = f"{file.path.name} {sign}, so its calls may be on a group that was made after the trace began"
        self._findings.guess("groups", lack)
        if not size:
            return _FoundGroup(self._world)
        first = rank // size * size
        return _FoundGroup(self._world[first : first + size])

    def _note_presumed(self, ranks: tuple[int, ...]) -> None:
        which = f"all {len(ranks):,} ranks" if len(ranks) == len(self._world) else f"such as ranks {pack_ranks(ranks)}"
        self._findings.note(
            "presumed",
            "some calls name no process group, but only one fits them among those that the trace lists, so every such "
            f"call is taken to be on it ({which}). That is wrong if the job called new_group after the trace began, "
            "which a trace need not show: if so, make the groups first and trace again",
        )

    def _size_of(self, file: RankFile, call: TracedCall) -> int | None:
        size = _size_shown(call)
        if size or call.group_handle is None:
            return size
        if size := self._shown_sizes[file.path].get(call.group_handle):
            return size
        if size := self._implied_sizes[file.path].get(call.group_handle):
            self._findings.note(
                "positions",
                "the traces give only each rank's position in its groups, so the traced ranks are "
                "taken for the whole job, and a group in which each of them is first for a group of one",
            )
        return size


def _rank_shown(file: RankFile) -> int | None:
    """Returns the rank that the file states, or else the one that its calls or its list of groups show."""
    if file.rank is not None:
        return file.rank
    calls = file.distinct_calls()
    shared = [call for call in calls if call.group_size != 1]  # every rank is first in a group of one
    positions = []
    for call in shared or calls:
        if call.own_position is not None:
            ranks = _stated_ranks(file, call)
            if ranks and 0 <= call.own_position < len(ranks):
                return ranks[call.own_position]
            positions.append(call.own_position)
    if positions and len({(call.group_handle, call.group_name) for call in calls}) == 1:
        return positions[0]
    return None


def _rank_from_position(file: RankFile, files: Sequence[RankFile], furthest: Sequence[int]) -> int | None:
    """Returns the rank that follows from the file's positions in groups whose members are not recorded.

    `furthest` holds each file's highest position. No position is above its rank, so if those are all the numbers
    from 0, they are the ranks.
    """
    positions = _positions_by_handle(file)
    if positions and len(files) > 1 and sorted(furthest) == list(range(len(files))):
        return max(positions.values())
    sizes = _sizes_by_handle(file)
    shared = {call.group_handle for call in file.distinct_calls()} - {handle for handle in sizes if sizes[handle] == 1}
    if len(shared) == 1 and (handle := shared.pop()) is not None:
        return positions.get(handle)
    return None


def _rank_of(file: RankFile, files: Sequence[RankFile], furthest: Sequence[int], findings: Findings) -> int:
    if (rank := _rank_shown(file)) is not None:
        return rank
    if labelled := re.search(r"rank[-_ ]?(\d+)", file.path.name, re.IGNORECASE):
        findings.note("ranks", "the traces do not state their ranks, so those were read from the files' names")
        return int(labelled[1])
    if (rank := _rank_from_position(file, files, furthest)) is not None:
        return rank
    remedy = "Name the files like rank3.json"
    if file.backend == "gloo" and file.schema:
        lack = "an execution trace of gloo records no rank"
    elif file.schema:
        lack = "its calls give no position in a group of all ranks"
    else:
        lack = "it has no rank in distributedInfo"
        remedy = "Start the profiler after init_process_group, or name the files like rank3.json"
    if not (numbers := re.findall(r"\d+", file.path.name)):
        raise InputError(f"{file.path} does not say which rank it is: {lack}. {remedy}")
    findings.guess("ranks", f"{file.path.name} does not say which rank it is: {lack} (a name like rank3.json would do)")
    return int(numbers[-1])


def _world_size_shown(file: RankFile) -> int:
    """Returns the fewest ranks that the job can have, given this file's rank and groups."""
    sizes = [(file.rank or 0) + 1, *_sizes_by_handle(file).values()]
    for call in file.distinct_calls():
        if ranks := _stated_ranks(file, call):
            sizes.append(max(ranks) + 1)
        sizes.append(call.group_size or 0)
    return max(sizes)


def identify(files: Sequence[RankFile], findings: Findings) -> int:
    """Sets each file's rank, and returns the size of the job. Raises InputError if the files disagree on that."""
    stated = {file.world_size: file for file in files if file.world_size}
    if len(stated) > 1:
        names = " and ".join(distinct_names([file.path for file in stated.values()]))
        raise InputError(
            f"the files are from different jobs: their world sizes are {sorted(stated)} (see {names}). "
            "Import one job's files at a time"
        )
    furthest = [max(_positions_by_handle(file).values(), default=-1) for file in files]
    for file in files:
        file.rank = _rank_of(file, files, furthest, findings)
        if file.rank < 0:
            raise InputError(f"{file.path} gives its rank as {file.rank}. Import the file as it was written")
    shown = max(_world_size_shown(file) for file in files)
    world_size = next(iter(stated), shown)
    if shown > world_size:
        raise InputError(
            f"the traces name rank {shown - 1}, but the job has {counted(world_size, 'rank')}. "
            "Import one job's files at a time, and check any ranks in their names"
        )
    if world_size > _MAX_IMPORTED_RANKS:
        raise InputError(
            f"{world_size:,} ranks are past the limit of {_MAX_IMPORTED_RANKS:,}. "
            "If the job is smaller, check the numbers in the files' names"
        )
    return world_size
