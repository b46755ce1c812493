"""Where the controller's events go: into the journal, and on to rank 0."""

import logging
import threading
from contextlib import suppress
from typing import BinaryIO

from spectra_torch.runs.events import Event, cannot_write
from spectra_torch.runs.folder import RunFolder
from spectra_torch.runs.journal import append_event
from spectra_torch.runs.messages import Remark, as_line
from spectra_torch.runs.totals import Totals


class EventSink:
    """Passes on each event, except a warning of a kind that it has had already. Any thread may call `emit`."""

    def __init__(self, folder: RunFolder, to_rank_0: BinaryIO) -> None:
        self._folder = folder
        self._to_rank_0 = to_rank_0
        self._totals = Totals()
        self._lock = threading.RLock()

    def emit(self, *events: Event) -> None:
        with self._lock:
            for event in events:
                if self._totals.add(event):
                    self._pass_on(event)

    def disk_failed(self, error: OSError) -> None:
        self.emit(cannot_write(self._folder.path, error))

    def _pass_on(self, event: Event) -> None:
        try:
            append_event(self._folder.journal, event)
        except OSError as error:
            self.disk_failed(error)
        self.tell_rank_0(event)

    def tell_rank_0(self, message: Event | Remark) -> None:
        with self._lock, suppress(OSError):  # rank 0 may have died
            self._to_rank_0.write(as_line(message))
            self._to_rank_0.flush()


class RemarkHandler(logging.Handler):
    """Passes a log on to rank 0's terminal, as the controller has none."""

    def __init__(self, sink: EventSink) -> None:
        super().__init__()
        self._sink = sink

    def emit(self, record: logging.LogRecord) -> None:
        self._sink.tell_rank_0(Remark(record.getMessage()))
