"""Talks to the job's store from a thread of its own, so that a slow store cannot hold up the training."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from spectra_torch.capture.recorder import RawStep
from spectra_torch.outbox import Outbox
from spectra_torch.rank.settings import RankSettings
from spectra_torch.rank.store_link import StoreLink
from spectra_torch.rank.terminal import tell
from spectra_torch.records.transfers import RankHeader
from spectra_torch.runs.events import Loss, Warned
from spectra_torch.runs.messages import StoreAddress

# As long as the longest ring of keys in the store: a report that is older would be overwritten unread.
_QUEUED_STEPS = 256
# For the thread to end, once its socket has been shut down under it.
_ABORT_S = 1.0


class StoreThread:
    """What is not sent counts in `missed`, and each report takes those counts along to the controller."""

    def __init__(
        self,
        address: StoreAddress | None,
        header: RankHeader,
        settings: RankSettings,
        missed: Counter[str],
        warn: Callable[[Warned], None],
    ) -> None:
        self.link = StoreLink(address, header, live=not settings.capture_only)
        self.outbox = Outbox("spectra-store", _QUEUED_STEPS, self._failed)
        self.store_may_be_gone = False  # with the process group, which is no fault
        self._rank = header.rank
        self._settings = settings
        self._missed = missed
        self._warn = warn

    def publish(self, step: RawStep) -> None:
        if not self.outbox.put(lambda: self._publish(step)):
            self._failed(ConnectionError("the job's store does not answer"))

    def wait_for_plan(self, step: int) -> float:
        """Blocks until the plan is in place or the deadline has passed. Returns the seconds that it took."""
        began = time.monotonic()
        deadline_s = self._settings.config.planner.deadline_s

        def poll() -> None:
            with suppress(ConnectionError):  # publishing reports that
                self.link.await_plan(step, began + deadline_s)

        if self.outbox.put(poll):
            self.outbox.flush(deadline_s)
        return time.monotonic() - began

    def tell_if_first(self, warning: Warned) -> None:
        """Many ranks can meet one fault. The first to say so in the store prints it."""

        def claim_and_tell() -> None:
            if self.link.first_to_warn(warning.kind):
                tell(f"spectra: {warning.text}")

        self.outbox.put(claim_and_tell, always=True)

    def move_to(self, address: StoreAddress | None) -> None:
        self.outbox.put(lambda: self.link.move_to(address), always=True)

    def close(self, timeout_s: float) -> None:
        self.move_to(None)
        if not self.outbox.close(timeout_s):
            self.link.abort()
            self.outbox.close(_ABORT_S)

    def _failed(self, error: Exception) -> None:
        self._missed[Loss.STEPS_NOT_SENT.value] += 1
        if not self._settings.capture_only and not self.store_may_be_gone:
            self._warn(Warned("store", f"rank {self._rank} cannot reach the controller ({error}); training goes on"))

    def _publish(self, step: RawStep) -> None:
        if self.store_may_be_gone:
            self.link.drop_if_dead()
        lost = dict(+self._missed)
        record = step.record(ordered=self._settings.config.planner.window == "collective")
        self.link.publish(replace(record, missed=lost))
        self._missed.subtract(lost)
