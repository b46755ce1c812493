"""Which ranks each call ran among."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.traces.sightings import RankFile, Sighting
from spectra_torch.records.transfers import pack_ranks

# The threads that gloo starts for each process group, given one network interface.
_GLOO_WORKERS_PER_GROUP = 2


class FoundGroup(NamedTuple):
    ranks: tuple[int, ...]
    # The call names no group, and this is the only one that fits among those that the trace lists. But a trace
    # lists only the groups that were there when it began, so anything that the ranks disagree on refutes it.
    is_presumed: bool = False


def stated_ranks(file: RankFile, call: Sighting) -> tuple[int, ...] | None:
    """The members of the call's group, if the call lists them or names a group that the file lists."""
    return file.groups.get(call.group_name or "") or call.group_ranks


def size_shown(call: Sighting) -> int | None:
    """The size of the call's group, if the call states it or its splits or sizes imply it."""
    if call.group_size:
        return call.group_size
    if call.pieces:
        return len(call.pieces)
    if call.op == "all_to_all" and call.splits_in and None not in call.splits_in:
        return len(call.splits_in)
    if call.op in ("all_gather", "reduce_scatter") and call.size_in and call.size_out:
        return max(call.size_in, call.size_out) // min(call.size_in, call.size_out)
    return None


def distinct_calls(file: RankFile) -> list[Sighting]:
    """The file's calls in order, without repeats."""
    return list(dict.fromkeys(call for _, call in file.calls))


def sizes_by_handle(file: RankFile) -> dict[int, int]:
    """Old execution traces know a group only by its address, but any call on it may show its size."""
    sizes: dict[int, int] = {}
    for call in distinct_calls(file):
        if call.group_handle is not None and (size := size_shown(call)):
            sizes.setdefault(call.group_handle, size)
    return sizes


def positions_by_handle(file: RankFile) -> dict[int, int]:
    """The rank's position in each group that it knows by its address."""
    calls = distinct_calls(file)
    return {
        call.group_handle: call.own_position
        for call in calls
        if call.group_handle is not None and call.own_position is not None
    }


def _sizes_from_positions(files: Sequence[RankFile], world_size: int) -> list[dict[int, int]]:
    """For each file, the sizes of groups by their addresses, as far as the positions of all ranks show them.

    An address differs between processes, but the members of a group make the same calls on it. So calls that were
    made from every position are on the whole job, and calls made only from position 0 are on groups of one.
    """
    sizes: list[dict[int, int]] = [{} for _ in files]
    if len(files) != world_size or len({file.rank for file in files}) != world_size:
        return sizes
    holders: dict[object, list[tuple[int, int, int]]] = defaultdict(list)  # file, address and position, by the calls
    for index, file in enumerate(files):
        positions = positions_by_handle(file)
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
    """The groups that calls name but do not list, wherever as many ranks use the name as the group has members."""
    positions: dict[tuple[str, int], dict[int, int | None]] = defaultdict(dict)  # by name and size, then by rank
    for file in files:
        for call in distinct_calls(file):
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
    """What in the file shows a group beyond the `listed` ones that its rank is in, if anything does.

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
    """Finds the group of each call. Make it after `identity.identify`, then call `group_of` in any order."""

    def __init__(self, files: Sequence[RankFile], world_size: int, findings: Findings) -> None:
        self._world = tuple(range(world_size))
        self._findings = findings
        self._by_name = _groups_by_name(files)
        self._shown_sizes = {file.path: sizes_by_handle(file) for file in files}
        self._implied_sizes = dict(zip((file.path for file in files), _sizes_from_positions(files, world_size)))

    def group_of(self, file: RankFile, call: Sighting) -> FoundGroup:
        """The call's group: as the trace states it, or else the only one that fits, or else a recorded guess."""
        rank = file.rank or 0
        if call.group_size == 1:
            return FoundGroup((rank,))
        if stated := stated_ranks(file, call) or self._by_name.get(call.group_name or ""):
            if rank not in stated or min(stated) < 0:
                raise InputError(
                    f"{file.path}: rank {rank} is not in the group of its {call.op}. Check that this is the file's rank"
                )
            return FoundGroup(stated)
        size = self._size_of(file, call)
        if size == 1 or file.world_size == 1:
            return FoundGroup((rank,))
        if size == len(self._world):
            self._findings.note("groups", "some calls name no process group, but only one fits them")
            return FoundGroup(self._world)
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
                return FoundGroup(listed, is_presumed=True)
            lack = f"{file.path.name} {sign}, so its calls may be on a group that was made after the trace began"
        self._findings.guess("groups", lack)
        if not size:
            return FoundGroup(self._world)
        first = rank // size * size
        return FoundGroup(self._world[first : first + size])

    def _note_presumed(self, ranks: tuple[int, ...]) -> None:
        which = f"all {len(ranks):,} ranks" if len(ranks) == len(self._world) else f"such as ranks {pack_ranks(ranks)}"
        self._findings.note(
            "presumed",
            "some calls name no process group, but only one fits them among those that the trace lists, so every such "
            f"call is taken to be on it ({which}). That is wrong if the job called new_group after the trace began, "
            "which a trace need not show: if so, make the groups first and trace again",
        )

    def _size_of(self, file: RankFile, call: Sighting) -> int | None:
        size = size_shown(call)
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
