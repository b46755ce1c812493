"""Calls the backend from a thread of its own, so that a slow or broken one cannot stop the planning."""

import time
from collections.abc import Callable

from spectra_torch.control.summary import Event, missed, warning
from spectra_torch.fabric.backend import Backend
from spectra_torch.outbox import Outbox
from spectra_torch.planning.plan import Plan


class Driver:
    def __init__(self, backend: Backend, emit: Callable[[Event], None]) -> None:
        self._backend, self._emit = backend, emit
        self._outbox = Outbox("spectra-backend", 512, self._failed)
        self._accepted_at: dict[int, float] = {}

    def _failed(self, error: Exception) -> None:
        self._emit(warning("backend", f"the backend failed, and training goes on: {error}"))
        self._emit(missed("backend calls"))

    def stage(self, plan: Plan) -> None:
        def call() -> None:
            self._backend.stage(plan)
            self._accepted_at[plan.step] = time.time()

        self._outbox.put(call)

    def start(self, step: int) -> None:
        self._outbox.put(lambda: self._backend.start(step))

    def flush(self, timeout_s: float) -> None:
        self._outbox.flush(timeout_s)

    def accepted_before(self, step: int, moment: float) -> bool:
        return self._accepted_at.pop(step, moment) < moment

    def close(self) -> None:
        self._outbox.put(self._backend.close, always=True)
        self._outbox.close(3.0)
