"""Takes a rank's steps to its trace and to the controller, from background threads."""

import os
import secrets
import socket
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path

import msgspec

from spectra_torch.capture import torch_private
from spectra_torch.capture.recorder import RawStep
from spectra_torch.outbox import Outbox
from spectra_torch.protocol.messages import Orders
from spectra_torch.protocol.store import ATTEMPTS_KEY, Session, job_store_address
from spectra_torch.rank.settings import Settings
from spectra_torch.rank.store_link import StoreLink
from spectra_torch.rank.supervisor import Supervisor
from spectra_torch.runs.folder import RunFolder, default_root
from spectra_torch.runs.summary import missed, warning
from spectra_torch.runs.summary_text import describe
from spectra_torch.traffic.records import TRACE_FORMAT, RankHeader
from spectra_torch.traffic.topology import variables_needed
from spectra_torch.traffic.trace import TraceWriter, encode_line
from spectra_torch.units import counted

_QUEUED_STEPS = 256
_FLUSH_S = 5.0
_STARTUP_S = 60.0
_CONNECT_S = 15.0  # torch looks up host names as it connects, which can stall for seconds
_SESSION_PATIENCE_S = 10.0  # from the first step


def tell(text: str) -> None:
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(text + "\n")
        sys.stderr.flush()


class Reporter:
    def __init__(self, settings: Settings, rank: int, world_size: int) -> None:
        self.rank, self.world_size = rank, world_size
        self.supervisor: Supervisor | None = None
        self.folder: RunFolder | None = None
        self._settings, self._live = settings, not settings.capture_only
        names = ["NCCL_ALGO", *variables_needed(settings.config.topology)]
        env = {name: os.environ[name] for name in names if name in os.environ}
        self._header = RankHeader(TRACE_FORMAT, rank, world_size, socket.gethostname(), env=env)
        self._address = job_store_address()
        self._link = StoreLink(self._address, self._header, self._live)
        self._store_outbox = Outbox("spectra-store", _QUEUED_STEPS, self._store_failed)
        self._trace_outbox = Outbox("spectra-trace", _QUEUED_STEPS, self._disk_failed)
        self._writer: TraceWriter | None = None
        self._joined = threading.Event()
        self._give_up_at = float("inf")
        self._warned: set[str] = set()
        self._missed: Counter[str] = Counter()
        self._waits = self._live and settings.config.planner.lead == 1
        self._steps = 0
        self._store_may_be_gone = False

    def start(self) -> None:
        """Connects, and on rank 0 waits for the controller, so that the first steps are not missed."""
        # Other ranks may be waiting for this one in a collective, so stay well inside its timeout.
        limit_s = min(_STARTUP_S, (torch_private.default_timeout_s() or float("inf")) / 2)
        give_up_at = time.monotonic() + limit_s
        self._store_outbox.put(self._join if self.rank == 0 else self._link.try_to_connect)
        self._store_outbox.flush(min(limit_s, _CONNECT_S))
        if self.rank != 0:
            self._store_outbox.put(self._join)
        self._trace_outbox.put(self._open_trace)
        if self.supervisor and not self.supervisor.wait_until_ready(give_up_at - time.monotonic()):
            self.warn("behind", "the controller is slow to start; training goes on, and early plans are late")

    def warn(self, kind: str, text: str) -> None:
        """Once for the whole job."""

        def tell_if_first() -> None:
            if self._link.first_to_warn(kind):
                tell(f"spectra: {text}")

        if kind not in self._warned:
            self._warned.add(kind)
            self._store_outbox.put(tell_if_first, always=True)
            if self.supervisor and kind not in self.supervisor.totals.warnings:
                self.supervisor.note(warning(kind, text))

    def _disk_failed(self, error: Exception) -> None:
        self._writer = None
        where = self.folder.path if self.folder else "the run folder"
        self.warn("disk", f"cannot write to {where} ({getattr(error, 'strerror', error)}); training goes on")

    def _store_failed(self, error: Exception) -> None:
        self._missed["steps not sent to the controller"] += 1
        if self._live and not self._store_may_be_gone:
            self.warn("store", f"rank {self.rank} cannot reach the controller ({error}); training goes on")

    def _join(self) -> None:
        try:
            session = self._open_session() if self.rank == 0 else self._await_session()
            root = self._settings.out or (Path(session.root) if session else default_root())
            self.folder = RunFolder(root).attempt(session.attempt if session else _restart_count())
            self._header = msgspec.structs.replace(self._header, session=session.token if session else "")
        finally:
            self._joined.set()
        if session and self.rank == 0:
            if self._live and self._address:
                orders = Orders(self._settings.config.as_written(), session, self._address)
                self.supervisor = Supervisor(orders, self.folder, self.warn)
            self._link.announce(session)
        if session:
            self._link.join(session)

    def _open_session(self) -> Session:
        root, attempt = RunFolder(self._settings.out or default_root()), _restart_count()
        with suppress(ConnectionError):
            # torchrun does not count a restart for a change of hosts, but its store outlives one.
            attempt = max(attempt, self._link.use(lambda store: store.add(f"{ATTEMPTS_KEY}/{root.path}", 1)) - 1)
        self.folder = root
        try:
            attempt = next(number for number in count(attempt) if root.attempt(number).claim())
        except OSError as error:
            self._disk_failed(error)
        if attempt:
            tell(f"spectra: {root.path} holds an earlier attempt, so this one goes to attempt-{attempt} in it")
        return Session(secrets.token_hex(4), self.world_size, str(root.path), attempt)

    def _await_session(self) -> Session | None:
        pause_s = 0.005
        while self._link.has_address:
            last_try = time.monotonic() > self._give_up_at
            with suppress(ConnectionError):
                if session := self._link.find_session():
                    return session
            if last_try:
                break
            time.sleep(pause_s)
            pause_s = min(pause_s * 1.5, 0.25)
        return None

    def _open_trace(self) -> None:
        self._joined.wait()
        if self.folder is None:
            return
        if self._settings.launcher:
            with suppress(OSError):
                (self._settings.launcher / "folder").write_text(str(self.folder.path))
                if self.rank == 0 and self._live:
                    (self._settings.launcher / "controlled").write_text(str(self.folder.path))
        self._writer = TraceWriter(self.folder.trace, self._header)
        # Any host's folder can then be read alone.
        if self.rank == 0 or (os.environ.get("LOCAL_RANK") == "0" and not self.folder.config.exists()):
            self.folder.save_config(self._settings.config)

    def _write(self, step: RawStep) -> None:
        writer, self._writer = self._writer, None  # stays None if the write fails, since the line may be torn
        line, limit = encode_line(step.record()), self._settings.config.storage.max_trace_bytes
        try:
            if writer and limit and writer.size + len(line) > limit / self.world_size:
                self.warn("trace-limit", "the traces have reached storage.max_trace_size, and end here")
            elif writer:
                writer.append(line)
                self._writer = writer
        finally:
            if self._writer is None:
                self._missed["steps not written to a trace"] += 1

    def _publish(self, step: RawStep) -> None:
        if self._store_may_be_gone:
            self._link.drop_if_dead()
        lost = dict(self._missed)
        self._link.publish(
            msgspec.structs.replace(
                step.record(ordered=self._settings.config.planner.window == "collective"), missed=lost
            )
        )
        self._missed.subtract(lost)
        self._missed += Counter()  # drops the zeros

    def ship(self, step: RawStep) -> float:
        self._give_up_at = min(self._give_up_at, time.monotonic() + (1.0 if step.partial else _SESSION_PATIENCE_S))
        self._steps = step.step + (not step.partial)
        worth_keeping = not step.partial or step.calls or step.unsized
        if worth_keeping and not self._trace_outbox.put(lambda: self._write(step)):
            self._missed["steps not written to a trace"] += 1
            self.warn("disk", "the disk cannot keep up, so traces miss steps; training goes on")
        if step.partial:
            # The last report also counts what the trace missed.
            self._store_may_be_gone = True
            self._trace_outbox.close(_FLUSH_S)
        if self._live and not self._store_outbox.put(lambda: self._publish(step)):
            self._store_failed(ConnectionError("the job's store does not answer"))
        return self._wait_for_plan(step.step + 1) if self._waits and not step.partial else 0.0

    def _wait_for_plan(self, step: int) -> float:
        began, deadline_s = time.monotonic(), self._settings.config.planner.deadline_s

        def poll() -> None:
            with suppress(ConnectionError):  # publishing reports that
                self._link.await_plan(step, began + deadline_s)

        if self._store_outbox.put(poll):
            self._store_outbox.flush(deadline_s)
        return time.monotonic() - began

    def group_ending(self) -> None:
        """The store may go with the process group, so the controller must have its steps first."""
        self._store_outbox.flush(_FLUSH_S)
        if self.supervisor and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
            self.supervisor.wait_for_step(self._steps - 1, _FLUSH_S)
        self._store_may_be_gone = True

    def group_made_again(self) -> None:
        address = self._address = job_store_address()
        self._store_may_be_gone = False
        self._store_outbox.put(lambda: self._link.move_to(address), always=True)
        if self.supervisor and address:
            self.supervisor.move_to(address)

    def close(self) -> None:
        """After the partial step has been shipped."""
        self._store_outbox.flush(_FLUSH_S)
        told_by_launcher = self._settings.launcher is not None
        if self.supervisor:
            for what, number in self._missed.items():
                if what != "steps not sent to the controller":
                    self.supervisor.note(missed(what, number))
            told_by_launcher &= self.supervisor.close(self._steps)
        self._store_outbox.put(lambda: self._link.move_to(None), always=True)
        if not self._store_outbox.close(_FLUSH_S):
            self._link.abort()
            self._store_outbox.close(1.0)
        if self._writer:
            self._writer.close()
        if self.rank == 0 and self.folder and not told_by_launcher:
            if self.supervisor:
                tell(describe(self.supervisor.totals.as_dict(), self.folder.path))
            else:
                tell(f"spectra: traces of {counted(self._steps, 'step')} are in {self.folder.path}")


def _restart_count() -> int:
    return int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))
