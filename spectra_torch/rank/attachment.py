"""A rank's part in a run, from init_process_group to exit: its trace, its reports, and on rank 0 the controller."""

import os
import socket
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from spectra_torch.capture import torch_private
from spectra_torch.capture.nccl_settings import nccl_algo
from spectra_torch.capture.recorder import RawStep
from spectra_torch.demand.racks import variables_needed
from spectra_torch.loop.summary_text import describe
from spectra_torch.rank import joining
from spectra_torch.rank.settings import RankSettings
from spectra_torch.rank.signalling import Signaller
from spectra_torch.rank.store_thread import StoreThread
from spectra_torch.rank.supervisor import Supervisor
from spectra_torch.rank.terminal import tell
from spectra_torch.rank.trace_thread import TraceThread
from spectra_torch.records.trace import TraceWriter
from spectra_torch.records.transfers import TRACE_FORMAT, RankHeader
from spectra_torch.runs.events import Loss, Missed, Warned, cannot_write
from spectra_torch.runs.folder import RunFolder, default_root
from spectra_torch.runs.messages import FolderChosen, FolderControlled, Session, Start
from spectra_torch.runs.timeouts import TIMEOUTS
from spectra_torch.runs.totals import Totals
from spectra_torch.units import counted


class Attachment:
    """Call `start`, then `ship` for each step and last for the partial one, then `close`."""

    def __init__(self, settings: RankSettings, rank: int, world_size: int) -> None:
        self.rank = rank
        self.world_size = world_size
        self.supervisor: Supervisor | None = None
        self._settings = settings
        self._folder: RunFolder | None = None
        self._joined = threading.Event()
        self._give_up_joining_at = float("inf")
        self._steps = 0
        self._totals = Totals()  # of the run on rank 0; elsewhere, of this rank's warnings alone
        self._missed: Counter[str] = Counter()

        env = {name: os.environ[name] for name in variables_needed(settings.config.topology) if name in os.environ}
        if (algorithms := nccl_algo()) is not None:
            env["NCCL_ALGO"] = algorithms
        self._header = RankHeader(TRACE_FORMAT, rank, world_size, socket.gethostname(), env=env)
        self._address = joining.job_store_address()
        self._store = StoreThread(self._address, self._header, settings, self._missed, self.warn)
        is_signalling = settings.config.may_want_signals and not settings.capture_only
        self.signaller = Signaller(self._store, rank) if is_signalling else None
        limit = settings.config.storage.max_trace_bytes
        self._trace = TraceThread(limit / world_size if limit else None, self._missed, self.warn, self._disk_failed)

    def start(self) -> None:
        """Connects, and on rank 0 waits for the controller, so that the first steps are not missed."""
        # Other ranks may be waiting for this one in a collective, so stay well inside its timeout.
        limit_s = min(TIMEOUTS.controller_start_s, (torch_private.default_timeout_s() or float("inf")) / 2)
        give_up_at = time.monotonic() + limit_s
        outbox = self._store.outbox
        outbox.put(self._join if self.rank == 0 else self._store.link.try_to_connect)
        outbox.flush(min(limit_s, TIMEOUTS.connect_s))
        if self.rank != 0:
            outbox.put(self._join)
        self._trace.open(self._open_trace)
        if self.supervisor and not self.supervisor.wait_until_ready(give_up_at - time.monotonic()):
            text = "the controller is slow to start; training goes on, and early plans are late"
            self.warn(Warned("slow-start", text))

    def warn(self, warning: Warned) -> None:
        if self.supervisor:
            self.supervisor.note(warning)
        elif self._totals.add(warning):
            self._store.tell_if_first(warning)

    def ship(self, step: RawStep) -> float:
        """Hands the step to the background threads. Returns the seconds spent waiting for the next plan."""
        patience_s = TIMEOUTS.session_at_exit_s if step.partial else TIMEOUTS.session_s
        self._give_up_joining_at = min(self._give_up_joining_at, time.monotonic() + patience_s)
        self._steps = step.step if step.partial else step.step + 1
        if not step.partial or step.calls or step.unsized:
            self._trace.write(step)
        if step.partial:
            self._store.store_may_be_gone = True
            self._trace.finish(TIMEOUTS.flush_s)  # first, since the last report also counts what the trace missed
        if not self._settings.capture_only:
            self._store.publish(step)
        if step.partial:
            return 0.0
        waited_s = self._store.wait_for_plan(step.step + 1) if self._settings.waits_for_plans else 0.0
        if self.signaller:
            self.signaller.refresh(step.step + 1)
        return waited_s

    def group_ending(self) -> None:
        """The store may go with the process group, so the controller must have its steps first."""
        self._store.outbox.flush(TIMEOUTS.flush_s)
        if self.supervisor and not joining.store_is_torchruns():
            self.supervisor.wait_for_step(self._steps - 1, TIMEOUTS.flush_s)
        self._store.store_may_be_gone = True

    def group_made_again(self) -> None:
        self._address = joining.job_store_address()
        self._store.store_may_be_gone = False
        self._store.move_to(self._address)
        if self.supervisor and self._address:
            self.supervisor.move_to(self._address)

    def close(self) -> None:
        self._store.outbox.flush(TIMEOUTS.flush_s)
        if self.supervisor:
            for what, count in (+self._missed).items():
                if what != Loss.STEPS_NOT_SENT:  # those count as steps that the controller never reached
                    self.supervisor.note(Missed(what, count))
            self.supervisor.close(self._steps)
        self._store.close(TIMEOUTS.flush_s)
        self._trace.close()
        if self.rank == 0 and self._folder:
            self._sum_up(self._folder)

    def _sum_up(self, folder: RunFolder) -> None:
        """Prints the summary, unless the launcher can read the run: it then does so, after the job's own output."""
        has_launcher = self._settings.launcher is not None
        if self.supervisor and not (has_launcher and os.path.exists(folder.summary)):
            tell(describe(self._totals, folder.path))
        elif not self.supervisor and not has_launcher:
            tell(f"spectra: traces of {counted(self._steps, 'step')} are in {folder.path}")

    def _disk_failed(self, error: Exception) -> None:
        where = self._folder.path if self._folder else "the run folder"
        self.warn(cannot_write(where, error))

    def _find_session(self) -> Session | None:
        link = self._store.link
        if self.rank != 0:
            return joining.await_session(link, lambda: time.monotonic() > self._give_up_joining_at)
        self._folder = RunFolder(self._settings.out or default_root())
        return joining.open_session(link, self._folder, self.world_size, self._disk_failed)

    def _join(self) -> None:
        """Runs on the store's thread."""
        try:
            session = self._find_session()
            root = self._settings.out or (Path(session.root) if session else default_root())
            self._folder = RunFolder(root).attempt(session.attempt if session else joining.restart_count())
            self._header = replace(self._header, session=session.token if session else "")
        finally:
            self._joined.set()
        if session is None:
            return
        if self.rank == 0:
            if self._address and not self._settings.capture_only:
                start = Start(self._settings.config.as_written(), session, self._address)
                self.supervisor = Supervisor(start, self._folder, self._totals, self._store.tell_if_first)
            self._store.link.announce(session)
        self._store.link.join(session)

    def _open_trace(self) -> TraceWriter | None:
        """Runs on the trace's thread."""
        self._joined.wait()
        folder, launcher = self._folder, self._settings.launcher
        if folder is None:
            return None
        if launcher:
            with suppress(OSError):
                launcher.put(FolderChosen(str(folder.path)))
                if self.rank == 0 and not self._settings.capture_only:
                    launcher.put(FolderControlled(str(folder.path)))
        writer = TraceWriter(folder.trace, self._header)
        # Any host's folder can then be read alone.
        if self.rank == 0 or (os.environ.get("LOCAL_RANK") == "0" and not folder.config.exists()):
            folder.save_config(self._settings.config)
        return writer
