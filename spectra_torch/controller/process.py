"""The controller process. Rank 0 starts it, and it ends when its standard input closes.

It reports events as JSON lines on its standard output, and keeps them in the run's journal.
"""

import json
import os
import shutil
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
from torch.distributed import DistError

from spectra_torch.config.schema import Config
from spectra_torch.controller.backend_thread import Driver
from spectra_torch.controller.store_source import StoreSource
from spectra_torch.errors import InputError
from spectra_torch.loop.loop import Loop
from spectra_torch.planning.plan import Plan
from spectra_torch.protocol.messages import SHUTDOWN_S, Orders
from spectra_torch.runs.folder import PlanKeeper, RunFolder
from spectra_torch.runs.summary import Event, append_to_journal, finish_summary, missed, warning
from spectra_torch.scheduling.api import warm_up
from spectra_torch.traffic.steps import JobStep

_POLL_S = 0.002
_BACKEND_STARTUP_S = 5.0


class Controller:
    def __init__(self, orders: Orders, output: BinaryIO) -> None:
        self.orders = orders
        self.finishing = threading.Event()
        self._config = Config.model_validate(orders.config)
        self._folder = RunFolder(Path(orders.session.root)).attempt(orders.session.attempt)
        self._output, self._output_lock = output, threading.RLock()
        self._warned: set[str] = set()
        self._source = StoreSource(orders.session, orders.next_step, orders.restarted)
        self._plans = PlanKeeper(self._folder, self._config.storage.max_plans_bytes)
        self._driver = Driver(self._config.fabric, self.emit)
        self._phased, self._ranks_wait = self._config.planner.window == "collective", self._config.planner.lead == 1
        self._store: Any = None
        self._loop: Loop | None = None
        self._local_ranks: list[int] = []
        self._step_costs_s = deque([0.0], maxlen=2)
        # A restart, or a wait for a missing rank, has its own warning and is bound to leave it behind.
        self._excused = orders.next_step > 0

    def emit(self, event: Event) -> None:
        with self._output_lock:
            if "warning" in event:
                if event["kind"] in self._warned:
                    return
                self._warned.add(event["kind"])
            try:
                append_to_journal(self._folder, event)
            except OSError as error:
                self._disk_failed(error)
            with suppress(OSError):  # rank 0 may have died
                self._output.write(json.dumps(event).encode() + b"\n")
                self._output.flush()

    def _disk_failed(self, error: OSError) -> None:
        self.emit(warning("disk", f"cannot write to {self._folder.path} ({error.strerror}); training goes on"))

    def _deliver(self, plan: Plan) -> None:
        self._driver.stage(plan)
        if self._ranks_wait and plan.based_on_step is not None:
            self._driver.flush(self._config.planner.deadline_s)
            self._driver.start(plan.step)
            with suppress(DistError):  # the next poll meets it too, and connects again
                self._store.set(self._source.keys.planned, str(plan.step))
        try:
            self._plans.save(plan)
        except OSError as error:
            self._disk_failed(error)
            self.emit(missed("plan files"))

    def run(self) -> None:
        warm_up()
        self._driver.flush(_BACKEND_STARTUP_S)
        try:
            self._serve()
        except InputError as error:
            self.emit(warning("config", f"nothing can be planned, but training and capture go on: {error}"))
            self.finishing.wait()
        finally:
            self._driver.close()
        with suppress(OSError):
            finish_summary(self._folder)

    def _serve(self) -> None:
        connected_with = None
        while True:
            finishing, orders = self.finishing.is_set(), self.orders
            try:
                if orders is not connected_with:
                    self._store, connected_with = orders.store.connect(), orders
                    self.emit({"job": {"controller_pid": os.getpid()}})  # any event tells rank 0 that we are ready
                if self._advance(self._store):
                    continue
            except (ConnectionError, DistError):
                connected_with = None
                if finishing:
                    return
                self.finishing.wait(0.2)
                continue
            if finishing and self._source.newest < self._source.next_step:
                return
            time.sleep(_POLL_S)

    def _advance(self, store: Any) -> bool:
        """True if there was work."""
        source = self._source
        if source.numbering_restarted(store):
            self._loop = None
            self._driver.forget_steps()
            shutil.rmtree(self._folder.plans, ignore_errors=True)
            self.emit({"restart": True})
        if self._loop is None:
            headers = source.poll_headers(store)
            if headers is None:
                return False
            here = headers[min(headers)].host
            self._local_ranks = [rank for rank, header in headers.items() if header.host == here]
            self._loop = Loop(self._config, headers, self._deliver, knows_order=self._phased)
            self._emit_all(self._loop.begin(source.next_step))
            self._driver.start(source.next_step)
        if skipped := source.skip_backlog(store, min(self._step_costs_s)):
            if not self._excused:
                self.emit(warning("behind", "the controller fell behind the training, and skips to the newest step"))
            self._excused = False
            self.emit(missed("steps skipped by the controller", skipped))
        step = source.poll_step(store)
        if step is None:
            return False
        began = time.monotonic()
        self._take(self._loop, step)
        self._step_costs_s.append(time.monotonic() - began)
        return True

    def _take(self, loop: Loop, step: JobStep) -> None:
        records = step.records.values()
        self._excused |= bool(step.missing_ranks)
        lost = sum((Counter(record.missed) for record in records if record.missed), Counter())
        self._emit_all(missed(what, count) for what, count in lost.items())
        if step.partial and not any(record.transfers or record.unsized for record in records):
            return
        if not step.partial and not self._ranks_wait:
            self._driver.start(step.number + 1)
        # Only ranks on this host share our clock.
        starts = [step.records[rank].began_at or 0.0 for rank in self._local_ranks if rank in step.records]
        for event in loop.take(step, self._driver.failed):
            if "step" in event:
                event["on_time"] = self._driver.accepted_before(step.number, min(starts, default=0.0))
                if self._ranks_wait:
                    event["waited_s"] = max(record.waited_s for record in records)
            self.emit(event)

    def _emit_all(self, events: Iterable[Event]) -> None:
        for event in events:
            self.emit(event)


def _follow_orders(controller: Controller) -> None:
    for line in sys.stdin.buffer:
        controller.orders = msgspec.json.decode(line, type=Orders)
    controller.finishing.set()
    time.sleep(SHUTDOWN_S)
    os._exit(1)


def main() -> None:
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a user's predictor or backend prints goes to the log
    controller = Controller(msgspec.json.decode(sys.stdin.buffer.readline(), type=Orders), output)
    threading.Thread(target=_follow_orders, args=(controller,), daemon=True).start()
    controller.run()
    sys.stdout.flush()
    os._exit(0)  # a hung backend's threads must not hold the process


if __name__ == "__main__":
    main()
