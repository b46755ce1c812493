"""summary.json: every step's figures, and then their totals."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

from spectra_torch.files import atomic_writer
from spectra_torch.runs.events import Event, StepScored, StepsTakenBack
from spectra_torch.runs.folder import RunFolder
from spectra_torch.runs.journal import fields_of, read_events
from spectra_torch.runs.totals import Totals

SUMMARY_FORMAT = 1


def _keys_after_steps(totals: Totals) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    if totals.controller_pid is not None:
        keys["controller_pid"] = totals.controller_pid
    if totals.job:
        keys |= fields_of(totals.job)
    if totals.network:
        keys["network"] = totals.network
    if totals.wire_models:
        keys["wire_models"] = totals.wire_models
    keys["totals"] = {"steps": totals.steps, "planned_steps": totals.planned_steps, "mean": totals.mean}
    if totals.is_too_short:
        keys["totals"]["with_hindsight"] = True
    if totals.plans_on_time is not None:
        keys["totals"]["plans_on_time"] = totals.plans_on_time
    return keys | {"missed": totals.missed, "warnings": totals.notices}


def stream_summary(events: Iterable[Event], outputs: Sequence[BinaryIO]) -> Totals:
    """Writes the summary to each of `outputs` as the events come, since a run's steps need not fit in memory."""

    def write(text: str) -> None:
        for output in outputs:
            output.write(text.encode())

    totals = Totals()
    separator = "\n"
    write(f'{{"format": {SUMMARY_FORMAT}, "steps": [')
    for event in events:
        totals.add(event)
        if isinstance(event, StepScored):
            write(separator + json.dumps(fields_of(event)))
            separator = ",\n"
    members = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in _keys_after_steps(totals).items())
    write("\n],\n" + ", ".join(members) + "}\n")
    return totals


def _without_void_steps(folder: RunFolder) -> Iterator[Event]:
    are_void = any(isinstance(event, StepsTakenBack) for event in read_events(folder.journal))
    for event in read_events(folder.journal):
        if isinstance(event, StepsTakenBack):
            are_void = False
        if not (are_void and isinstance(event, StepScored)):
            yield event


def write_summary(folder: RunFolder) -> None:
    """Turns a live run's journal into its summary.json.

    That is the controller's last task. Another process does it only in place of a controller that has died.
    """
    with atomic_writer(folder.summary) as output:
        stream_summary(_without_void_steps(folder), [output])
