"""journal.jsonl: a live run's events, a line each. Its lines have no tag, so their keys tell them apart."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from spectra_torch.runs.events import (
    ControllerStarted,
    Emulated,
    Event,
    JobDescribed,
    Missed,
    StepScored,
    StepsTakenBack,
    Warned,
    WireModelsUsed,
)


def fields_of(event: Event) -> dict[str, Any]:
    """The event's fields as they stand in files: without its tag, and without those that are not set."""
    fields = msgspec.to_builtins(event)
    del fields["type"]
    return fields


def _to_line(event: Event) -> dict[str, Any]:
    match event:
        case StepScored():
            return fields_of(event)
        case Warned(kind, text):
            return {"warning": text, "kind": kind}
        case Missed(what, count):
            return {"missed": what, "count": count}
        case StepsTakenBack():
            return {"restart": True}
        case _:
            return {"job": fields_of(event)}


def _from_line(line: Any) -> Event:
    match line:
        case {"warning": str(text), "kind": str(kind)}:
            return Warned(kind, text)
        case {"missed": str(what), "count": int(count)}:
            return Missed(what, count)
        case {"restart": True}:
            return StepsTakenBack()
        case {"job": {"controller_pid": _} as fields}:
            return msgspec.convert(fields, ControllerStarted)
        case {"job": {"network": _} as fields}:
            return msgspec.convert(fields, Emulated)
        case {"job": {"wire_models": _} as fields}:
            return msgspec.convert(fields, WireModelsUsed)
        case {"job": fields}:
            return msgspec.convert(fields, JobDescribed)
        case _:
            return msgspec.convert(line, StepScored)


def append_event(journal: Path, event: Event) -> None:
    with journal.open("a") as file:
        file.write(json.dumps(_to_line(event)) + "\n")


def read_events(journal: Path) -> Iterator[Event]:
    with journal.open("rb") as file:
        for line in file:
            try:
                yield _from_line(json.loads(line))
            except (ValueError, msgspec.ValidationError):
                continue  # cut short by a kill or a full disk
