"""Checks that the traces are of one run of one job, cuts each rank's calls into steps, and lines those up."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import NamedTuple

from spectra_torch.config.hostlists import in_natural_order
from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.source import distinct_names
from spectra_torch.importers.traces.rank_file import US_PER_S, RankFile, TracedCall

# How far apart the ranks' traces of one step may lie. A CPU runs ahead of its GPU, and hosts' clocks differ, so these
# trade refusing a real job against merging two.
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
    """Raises InputError unless all files are of one torch and one backend, and agree on who is in each group."""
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


def _files_by_rank(files: Sequence[RankFile], findings: Findings) -> dict[int, list[RankFile]]:
    """Returns each rank's files in order of time, without copies. Raises InputError unless they are of one run."""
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


def _check_simultaneous(files: Iterable[RankFile], findings: Findings) -> None:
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


class TracedStep(NamedTuple):
    """One rank's calls in one step."""

    number: int | None  # None if the file has no step markers
    file: RankFile
    calls: list[tuple[float, TracedCall]]  # each with its start

    @property
    def duration_s(self) -> float | None:
        return None if self.number is None else self.file.durations_s.get(self.number)


Step = dict[int, TracedStep]  # by rank


def _steps_of(file: RankFile, findings: Findings) -> list[TracedStep]:
    """Returns a file's calls as steps. Calls before the first marker belong to the first step."""
    calls = sorted(file.calls, key=itemgetter(0))  # by start alone, as calls have no order
    if not file.markers:
        findings.note(
            "markers", "a trace has no step marker, so it counts as one step: call profiler.step() to get them"
        )
        return [TracedStep(None, file, calls)]
    # By time, since DDP's all-reduces run on another thread than the marker. Of a repeated marker the earliest counts.
    start_of = {number: start for start, number in sorted(file.markers, reverse=True)}
    numbers = sorted(start_of, key=lambda number: start_of[number])
    cuts = [0, *(bisect_left(calls, start_of[number], key=itemgetter(0)) for number in numbers[1:]), len(calls)]
    return [TracedStep(number, file, calls[first:end]) for number, first, end in zip(numbers, cuts, cuts[1:])]


def line_up(files: Sequence[RankFile], findings: Findings) -> list[Step]:
    """Returns the job's steps in order. Ranks are matched by step number if those are unique, else by position.

    Raises InputError if the files overlap or are of several jobs.
    """
    by_rank = {
        rank: [traced for file in own for traced in _steps_of(file, findings)]
        for rank, own in _files_by_rank(files, findings).items()
    }
    numbers = [[traced.number for traced in own] for own in by_rank.values()]
    by_number = all(None not in own and len(set(own)) == len(own) for own in numbers)
    lined_up: dict[int, Step] = defaultdict(dict)
    for rank in sorted(by_rank):
        for position, traced in enumerate(by_rank[rank]):
            place = (traced.number or 0) if by_number else position
            lined_up[place][rank] = traced
    steps = [lined_up[number] for number in sorted(lined_up)]
    while len(steps) > 1 and not any(traced.calls for traced in steps[-1].values()):
        steps.pop()  # the profiler opens a step as it stops
    checked: list[int] = []
    for step in steps:
        together = [traced.file for traced in step.values()]
        if list(map(id, together)) != checked:
            _check_simultaneous(together, findings)
            checked = list(map(id, together))
    return steps
