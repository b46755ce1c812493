"""Checks that a set of traces is of one run of one job, and shows each moment of a rank only once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from spectra_torch.config.hostlists import in_natural_order
from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.source import distinct_names
from spectra_torch.importers.traces.sightings import US_PER_S, RankFile

# How far apart the ranks' traces of one step may lie. A CPU runs ahead of its GPU, and hosts' clocks differ, so these
# trade refusing a real job against merging two. Round figures, not tuned.
_SUSPECT_GAP_S = 2.0
_MAX_GAP_ON_ONE_HOST_S = 30.0
_MAX_GAP_S = 3600.0


class _Window(NamedTuple):
    began_s: float  # Unix time
    ended_s: float
    file: RankFile


def _different_jobs(first: RankFile, second: RankFile, evidence: str) -> InputError:
    return InputError(
        f"{first.path} and {second.path} are from different jobs: {evidence}. Import one job's files at a time"
    )


def _check_setups(files: Sequence[RankFile]) -> None:
    """All ranks of a job run one torch on one backend, and agree on who is in each group."""
    for file in files:
        if file.schema != files[0].schema:
            raise _different_jobs(
                files[0], file, f"one has schema {files[0].schema}, and the other schema {file.schema}"
            )
    plain = {file.backend: file for file in files if file.backend in ("gloo", "nccl")}
    if len(plain) > 1:
        raise _different_jobs(plain["gloo"], plain["nccl"], "one ran on gloo, and the other on nccl")
    listed: dict[str, dict[tuple[int, ...], RankFile]] = defaultdict(dict)
    for file in files:
        for name, ranks in file.groups.items():
            if ranks in listed[name]:
                continue
            # The parts of a split group can share a name, but no rank. "None" stands for a group without a name.
            for other_ranks, other in listed[name].items():
                if name != "None" and not set(ranks).isdisjoint(other_ranks):
                    raise _different_jobs(other, file, f"they disagree on the ranks of process group {name!r}")
            listed[name][ranks] = file


def _is_copy(first: RankFile, second: RankFile) -> bool:
    return (first.span_us, first.markers, first.calls) == (second.span_us, second.markers, second.calls)


def _overlap(earlier: RankFile, later: RankFile) -> bool:
    if earlier.span_us is None or later.span_us is None:
        return False
    began_us, ended_us = earlier.span_us
    if later.span_us[0] == ended_us and earlier.calls[-1:] and earlier.calls[-1:] == later.calls[:1]:
        return True
    return later.span_us[0] < ended_us or later.span_us[0] == began_us


def _check_follows(earlier: RankFile, later: RankFile, findings: Findings) -> None:
    """Raises InputError unless one process can have written the one file and then the other."""
    rank = f"rank {later.rank}"
    for what, before, after in (("host", earlier.host, later.host), ("process", earlier.process, later.process)):
        if before and after and before != after:
            raise _different_jobs(earlier, later, f"{rank} is {what} {before} in one, and {after} in the other")
    if _overlap(earlier, later):
        raise InputError(
            f"{earlier.path} and {later.path} are both of {rank} and overlap in time, so some calls would count "
            "twice. Leave one of them out"
        )
    if earlier.markers and later.markers and min(later.markers)[1] < max(earlier.markers)[1]:
        earlier_name, later_name = distinct_names([earlier.path, later.path])
        findings.note(
            "restart",
            f"the step numbers of {rank} start again in {later_name}, and its steps are taken to follow those "
            f"of {earlier_name}. If they are of different jobs, import them apart",
        )


def files_by_rank(files: Sequence[RankFile], findings: Findings) -> dict[int, list[RankFile]]:
    """Each rank's files in order of time, without copies. Raises InputError if they overlap or are of several jobs."""
    _check_setups(files)
    by_rank: dict[int, list[RankFile]] = defaultdict(list)
    for file in sorted(files, key=lambda file: (file.span_us or (0.0, 0.0), in_natural_order(str(file.path)))):
        own = by_rank[file.rank or 0]
        if own and _is_copy(own[-1], file):
            copy, original = distinct_names([file.path, own[-1].path])
            findings.note("copies", f"{copy} is a copy of {original}, and counts once")
            continue
        if own:
            _check_follows(own[-1], file, findings)
        own.append(file)
    return by_rank


def _check_gap(windows: Sequence[_Window], limit_s: float, findings: Findings) -> None:
    first = min(windows, key=lambda window: window.ended_s)
    last = max(windows, key=lambda window: window.began_s)
    gap_s = last.began_s - first.ended_s
    if gap_s > limit_s:
        raise _different_jobs(first.file, last.file, f"one ends {gap_s:,.0f} s before the other begins")
    if gap_s > _SUSPECT_GAP_S:
        first_name, last_name = distinct_names([first.file.path, last.file.path])
        findings.note(
            "gap",
            f"{first_name} ends {gap_s:,.0f} s before {last_name} begins, yet they are taken for "
            "the same steps. Unless their clocks differ, they are from different jobs or steps",
        )


def check_simultaneous(files: Iterable[RankFile], findings: Findings) -> None:
    """Raises InputError if these files, which hold the same step of different ranks, were written far apart."""
    by_host: dict[str | None, list[_Window]] = defaultdict(list)
    for file in files:
        if file.calls and file.span_us and file.unix_offset_us is not None:
            began_s, ended_s = ((time_us + file.unix_offset_us) / US_PER_S for time_us in file.span_us)
            # The span ends where the last call begins, and a rank can then wait long for the others.
            last_finish_s = (file.base_us + max(file.finished.values())) / US_PER_S if file.finished else ended_s
            last_step_s = file.durations_s.get(max(file.markers)[1], 0.0) if file.markers else 0.0
            by_host[file.host].append(_Window(began_s, max(ended_s + last_step_s, last_finish_s), file))
    for host, windows in by_host.items():
        if host is not None:
            _check_gap(windows, _MAX_GAP_ON_ONE_HOST_S, findings)
    if by_host:
        _check_gap([window for windows in by_host.values() for window in windows], _MAX_GAP_S, findings)
