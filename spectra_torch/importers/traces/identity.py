"""Who is who in a set of traces: each file's rank, each call's group, and the size of the job."""

import re
from collections.abc import Sequence

from spectra_torch.errors import InputError
from spectra_torch.importers.findings import RECAPTURE, Findings
from spectra_torch.importers.traces.sightings import RankFile, Sighting

# Every rank gets a file, traced or not, so this trades the largest job against what one bad number can write.
# A round figure (2**17), not tuned.
MAX_IMPORTED_RANKS = 131_072


def _stated_ranks(file: RankFile, call: Sighting) -> tuple[int, ...] | None:
    return file.groups.get(call.group_name or "") or call.group_ranks


def _size_shown(call: Sighting) -> int | None:
    """The size of the call's group, if the call states it or its splits or sizes imply it."""
    if call.group_size:
        return call.group_size
    if call.splits_in and None not in call.splits_in:
        return len(call.splits_in)
    if call.op in ("all_gather", "reduce_scatter") and call.size_in and call.size_out:
        return max(call.size_in, call.size_out) // min(call.size_in, call.size_out)
    return None


def _only_group_size(file: RankFile) -> int | None:
    """The size of the file's only group, or None if it has several or no call shows the size.

    Old execution traces know a group by its address. If all calls share one, any of them may show its size.
    """
    calls = [call for _, call in file.calls]
    if len({call.group_handle for call in calls}) != 1 or calls[0].group_handle is None:
        return None
    return next(filter(None, map(_size_shown, calls)), None)


def _rank_of(file: RankFile, findings: Findings) -> int:
    """The rank that the file states, or else the one that its calls show, or else the one in its name."""
    if file.rank is not None:
        return file.rank
    positions = []
    for _, call in file.calls:
        if call.own_position is not None:
            ranks = _stated_ranks(file, call)
            if ranks and 0 <= call.own_position < len(ranks):
                return ranks[call.own_position]
            positions.append(call.own_position)
    if positions and len({call.group_handle for _, call in file.calls}) == 1:
        return positions[0]
    if labelled := re.search(r"rank[-_ ]?(\d+)", file.path.name, re.IGNORECASE):
        findings.note("ranks", "the traces do not state their ranks, so those were read from the files' names")
        return int(labelled[1])
    lack = (
        "an execution trace of gloo records no rank" if file.backend == "gloo" else "it has no rank in distributedInfo"
    )
    if not (numbers := re.findall(r"\d+", file.path.name)):
        raise InputError(
            f"{file.path} does not say which rank it is: {lack}. Start the profiler after init_process_group, "
            f"or name the files like rank3.json. {RECAPTURE}"
        )
    findings.guess("ranks", f"{file.path.name} does not say which rank it is: {lack} (a name like rank3.json would do)")
    return int(numbers[-1])


def _world_size_shown(file: RankFile) -> int:
    """The fewest ranks that the job can have, given this file's rank and groups."""
    sizes = [(file.rank or 0) + 1, _only_group_size(file) or 0]
    for call in {call for _, call in file.calls}:
        if ranks := _stated_ranks(file, call):
            sizes.append(max(ranks) + 1)
    return max(sizes)


def identify(files: Sequence[RankFile], findings: Findings) -> int:
    """Sets each file's rank, and returns the size of the job. Raises InputError if the files disagree on that."""
    for file in files:
        file.rank = _rank_of(file, findings)
    stated = {file.world_size for file in files if file.world_size}
    if len(stated) > 1:
        raise InputError(f"the files are from different jobs: their world sizes are {sorted(stated)}")
    shown = max(_world_size_shown(file) for file in files)
    world_size = stated.pop() if stated else shown
    if shown > world_size:
        raise InputError(f"the traces name rank {shown - 1}, but the job has {world_size} ranks")
    if world_size > MAX_IMPORTED_RANKS:
        raise InputError(f"{world_size:,} ranks are past the limit of {MAX_IMPORTED_RANKS:,}")
    return world_size


class GroupFinder:
    """Finds the group of each call in one file. Make it after `identify`, then call `ranks_of` in any order."""

    def __init__(self, file: RankFile, world_size: int, findings: Findings) -> None:
        self._file = file
        self._world = tuple(range(world_size))
        self._findings = findings
        self._rank = file.rank or 0
        self._only_size = _only_group_size(file)
        self._own_groups = {ranks for ranks in file.groups.values() if self._rank in ranks}

    def ranks_of(self, call: Sighting) -> tuple[int, ...]:
        """The group's ranks: as the trace states them, or else the only group that fits, or else a recorded guess."""
        if stated := _stated_ranks(self._file, call):
            if self._rank not in stated or min(stated) < 0:
                raise InputError(f"{self._file.path}: rank {self._rank} is not in the group of its {call.op}")
            return stated
        size = _size_shown(call) or self._only_size
        possible = [ranks for ranks in self._own_groups if size in (None, len(ranks))]
        if len(possible) == 1 or size == len(self._world):
            self._findings.note("groups", "some calls name no process group, but only one fits them")
            return possible[0] if len(possible) == 1 else self._world
        if size == 1 or self._file.world_size == 1:
            return (self._rank,)
        writer = "gloo's trace" if (call.backend or self._file.backend) == "gloo" else self._file.path.name
        self._findings.guess("groups", f"{writer} does not record which process group each {call.op} ran on")
        if not size:
            return self._world
        first = self._rank // size * size
        return self._world[first : first + size]
