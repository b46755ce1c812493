"""Cuts each rank's calls into steps, and lines up the steps of all ranks."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from spectra_torch.importers.findings import Findings
from spectra_torch.importers.traces.provenance import check_simultaneous, files_by_rank
from spectra_torch.importers.traces.sightings import RankFile, Sighting


class TracedStep(NamedTuple):
    """One rank's calls in one step."""

    number: int | None  # None if the file has no step markers
    file: RankFile
    calls: list[tuple[float, Sighting]]  # each with its start


Step = dict[int, TracedStep]  # by rank


def _steps_of(file: RankFile, findings: Findings) -> list[TracedStep]:
    """Splits a file's calls into steps. Calls before the first marker belong to the first step."""
    calls = sorted(file.calls, key=itemgetter(0))  # by start alone, as sightings have no order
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
    """The job's steps in order. Ranks are matched by step number if those are unique, and else by position.

    Raises InputError if the files overlap or are of several jobs.
    """
    by_rank = {
        rank: [traced for file in own for traced in _steps_of(file, findings)]
        for rank, own in files_by_rank(files, findings).items()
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
            check_simultaneous(together, findings)
            checked = list(map(id, together))
    return steps
