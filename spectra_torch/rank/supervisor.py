"""Rank 0's hold on the controller process: starts it, hears from it, restarts it and ends it."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import IO

import msgspec

from spectra_torch.protocol.messages import SHUTDOWN_S, Orders
from spectra_torch.protocol.store import StoreAddress
from spectra_torch.runs.folder import RunFolder
from spectra_torch.runs.summary import Event, Totals, append_to_journal, finish_summary, missed, warning

# Restarts in a row with no step planned in between.
_MAX_RESTARTS = 3


class Supervisor:
    def __init__(self, orders: Orders, folder: RunFolder, warn: Callable[[str, str], None]) -> None:
        self.totals = Totals()
        self.latest: Event = {}
        self._orders, self._folder, self._warn = orders, folder, warn
        self._changed = threading.Condition()
        self._ready = self._closing = False
        self._restarts = 0
        self._process = self._spawn()
        self._thread = threading.Thread(target=self._supervise, name="spectra-supervisor", daemon=True)
        self._thread.start()

    def _spawn(self) -> "subprocess.Popen[bytes]":
        with ExitStack() as stack:
            log: IO[bytes] | int = subprocess.DEVNULL
            with suppress(OSError):
                log = stack.enter_context(self._folder.controller_log.open("ab"))
            # In its own session, it outlives a signal to the job for long enough to write the summary.
            process = subprocess.Popen(
                [sys.executable, "-m", "spectra_torch.controller.process"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env={
                    **os.environ,
                    "CUDA_VISIBLE_DEVICES": "",
                    "OMP_NUM_THREADS": "1",
                    "OPENBLAS_NUM_THREADS": "1",
                },
                start_new_session=True,
            )
        self._send_orders(process)
        return process

    def _send_orders(self, process: "subprocess.Popen[bytes]") -> None:
        orders = msgspec.structs.replace(self._orders, next_step=self.latest.get("step", -1) + 1)
        if process.stdin:
            with suppress(OSError, ValueError):  # it died; _supervise will see that
                process.stdin.write(msgspec.json.encode(orders) + b"\n")
                process.stdin.flush()

    def move_to(self, store: StoreAddress) -> None:
        self._orders = msgspec.structs.replace(self._orders, store=store)
        self._send_orders(self._process)

    def note(self, event: Event) -> None:
        """An event of rank 0's own."""
        with suppress(OSError):
            append_to_journal(self._folder, event)
        self._hear(event)

    def _hear(self, event: Event) -> None:
        with self._changed:
            self.totals.add(event)
            self._ready = True
            if "step" in event:
                self.latest, self._restarts = event, 0
            elif "restart" in event:
                self.latest, self._orders = {}, msgspec.structs.replace(self._orders, restarted=True)
            self._changed.notify_all()
        if "warning" in event:
            self._warn(event["kind"], event["warning"])

    def _supervise(self) -> None:
        while True:
            for line in self._process.stdout or ():
                with suppress(ValueError):
                    self._hear(json.loads(line))
            status = self._process.wait()
            self._close_pipes()
            if self._closing:
                return
            self._restarts += 1
            again = self._restarts <= _MAX_RESTARTS
            outcome = "it restarts" if again else "it keeps failing, so planning stops"
            text = f"the controller ended with status {status}; {outcome}. See {self._folder.controller_log}"
            self.note(warning(f"controller {again}", text))
            if not again:
                return
            self.note(missed("controller restarts"))
            with self._changed:
                if self._closing:
                    return
                self._process = self._spawn()

    def _close_pipes(self) -> None:
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe and pipe.close()

    def release_in_child(self) -> None:
        """After a fork. The controller ends when its input closes, so a child must not hold that open."""
        if self._process.stdin and not self._process.stdin.closed:
            with open(os.devnull, "wb") as nothing:
                os.dup2(nothing.fileno(), self._process.stdin.fileno(), inheritable=False)

    def wait_until_ready(self, timeout_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._ready, timeout_s)

    def wait_for_step(self, step: int, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.latest.get("step", -1) >= step, timeout_s)

    def close(self, steps: int) -> bool:
        """Ends the controller after a job of `steps` whole steps. True if summary.json was written."""
        with self._changed:
            self._closing = True
        with suppress(OSError):
            self._process.stdin and self._process.stdin.close()
        self._thread.join(SHUTDOWN_S)
        if self._thread.is_alive():
            self._process.kill()
            self._thread.join(1.0)
            self.note(warning("behind", "the controller did not finish in time, and was ended"))
        if (unplanned := steps - 1 - self.latest.get("step", -1)) > 0:
            self.note(missed("last steps that the controller never reached", unplanned))
        try:
            finish_summary(self._folder)
        except OSError:
            return False
        return True
