"""Who is who in a set of traces: each file's rank, and the size of the job."""

import re
from collections.abc import Sequence

from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.source import distinct_names
from spectra_torch.importers.traces.groups import distinct_calls, positions_by_handle, sizes_by_handle, stated_ranks
from spectra_torch.importers.traces.sightings import RankFile
from spectra_torch.units import counted

# Every rank gets a file, traced or not, so this trades the largest job against what one bad number can write.
# A round figure (2**17), not tuned.
MAX_IMPORTED_RANKS = 131_072


def _rank_shown(file: RankFile) -> int | None:
    """The rank that the file states, or else the one that its calls or its list of groups show."""
    if file.rank is not None:
        return file.rank
    calls = distinct_calls(file)
    shared = [call for call in calls if call.group_size != 1]  # every rank is first in a group of one
    positions = []
    for call in shared or calls:
        if call.own_position is not None:
            ranks = stated_ranks(file, call)
            if ranks and 0 <= call.own_position < len(ranks):
                return ranks[call.own_position]
            positions.append(call.own_position)
    if positions and len({(call.group_handle, call.group_name) for call in calls}) == 1:
        return positions[0]
    return None


def _rank_from_position(file: RankFile, files: Sequence[RankFile], furthest: Sequence[int]) -> int | None:
    """The rank that follows from the file's positions in groups whose members are not recorded.

    `furthest` holds each file's highest position. No position is above its rank, so if those are all the numbers
    from 0, they are the ranks.
    """
    positions = positions_by_handle(file)
    if positions and len(files) > 1 and sorted(furthest) == list(range(len(files))):
        return max(positions.values())
    sizes = sizes_by_handle(file)
    shared = {call.group_handle for call in distinct_calls(file)} - {handle for handle in sizes if sizes[handle] == 1}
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
    """The fewest ranks that the job can have, given this file's rank and groups."""
    sizes = [(file.rank or 0) + 1, *sizes_by_handle(file).values()]
    for call in distinct_calls(file):
        if ranks := stated_ranks(file, call):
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
    furthest = [max(positions_by_handle(file).values(), default=-1) for file in files]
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
    if world_size > MAX_IMPORTED_RANKS:
        raise InputError(
            f"{world_size:,} ranks are past the limit of {MAX_IMPORTED_RANKS:,}. "
            "If the job is smaller, check the numbers in the files' names"
        )
    return world_size
