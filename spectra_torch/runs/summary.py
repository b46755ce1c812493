"""What happened in a run: a stream of events, their totals, and summary.json.

An event is a step's result (it has "step"), a warning (it has "warning" and "kind"), a count of
something missed (it has "missed" and "count"), facts about the job (it has "job"), or word that the
steps so far are void (it has "restart").
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, BinaryIO

from spectra_torch.files import atomic_writer
from spectra_torch.runs.folder import RunFolder

SUMMARY_FORMAT = 1
# The first two steps hold start-up broadcasts, so the plans made from them still count as warm-up.
_START_UP_STEPS = 2
Event = dict[str, Any]


def warning(kind: str, text: str) -> Event:
    return {"warning": text, "kind": kind}


def missed(what: str, count: int = 1) -> Event:
    return {"missed": what, "count": count}


class Totals:
    """Running totals, in constant memory."""

    def __init__(self) -> None:
        self.job: dict[str, Any] = {}
        self.warnings: dict[str, str] = {}
        self._missed: Counter[str] = Counter()
        self._forget_steps()

    def _forget_steps(self) -> None:
        self._steps = 0
        # By how settled a step's plan is. Means are over the most settled kind that there is.
        self._sums: list[dict[str, float]] = [defaultdict(float) for _ in range(3)]
        self._counts: list[Counter[str]] = [Counter() for _ in range(3)]

    def add(self, event: Event) -> None:
        if "warning" in event:
            self.warnings.setdefault(event["kind"], event["warning"])
        elif "missed" in event:
            self._missed[event["missed"]] += event["count"]
        elif "restart" in event:
            self._forget_steps()
        elif "job" in event:
            self.job.update(event["job"])
        elif "step" in event:
            self._steps += not event.get("partial")
            based_on = None if event.get("partial") else event["based_on_step"]
            planned = 0 if based_on is None else 1 if based_on < _START_UP_STEPS else 2
            for key, value in event.items():
                if key != "based_on_step" and isinstance(value, int | float):
                    self._sums[planned][key] += value
                    self._counts[planned][key] += 1

    def as_dict(self) -> dict[str, Any]:
        planned = max((kind for kind, counts in enumerate(self._counts) if counts), default=0)
        sums, counts = self._sums[planned], self._counts[planned]
        totals = {
            "steps": self._steps,
            "planned_steps": counts["step"] if planned else 0,
            "mean": {key: sums[key] / counts[key] for key in sums if key not in ("step", "partial", "on_time")},
        }
        if planned and "on_time" in counts:
            totals["plans_on_time"] = int(sums["on_time"])
        return {
            **self.job,
            "totals": totals,
            "missed": dict(self._missed),
            "warnings": [*self.warnings.values()],
        }


def totals_of(events: Iterable[Event]) -> Totals:
    totals = Totals()
    for event in events:
        totals.add(event)
    return totals


def stream_summary(events: Iterable[Event], outputs: Iterable[BinaryIO]) -> Totals:
    """Writes the summary to each of `outputs` as the events come."""

    def write(text: str) -> None:
        for output in outputs:
            output.write(text.encode())

    totals, separator = Totals(), "\n"
    write(f'{{"format": {SUMMARY_FORMAT}, "steps": [')
    for event in events:
        totals.add(event)
        if "step" in event:
            write(separator + json.dumps(event))
            separator = ",\n"
    write("\n],\n" + json.dumps(totals.as_dict())[1:] + "\n")
    return totals


def append_to_journal(folder: RunFolder, event: Event) -> None:
    with folder.journal.open("a") as journal:
        journal.write(json.dumps(event) + "\n")


def read_journal(folder: RunFolder) -> Iterator[Event]:
    with folder.journal.open("rb") as journal:
        for line in journal:
            with suppress(ValueError):  # a line cut short by a kill or a full disk
                yield json.loads(line)


def finish_summary(folder: RunFolder) -> Totals:
    """Turns the journal of a live run into its summary.json."""
    first = next((index for index, event in enumerate(read_journal(folder)) if "restart" in event), 0)
    events = (event for index, event in enumerate(read_journal(folder)) if index >= first or "step" not in event)
    with atomic_writer(folder.summary) as output:
        return stream_summary(events, [output])
