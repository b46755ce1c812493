"""What the controller needs from a fabric."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from spectra_torch.planning.plan import Plan
from spectra_torch.planning.verify import fabric_faults


class BackendError(Exception):
    """A fabric refused a plan or could not be reached. The message is shown to the user."""


class Backend(Protocol):
    """Called from one thread, in step order. A call may block, but only for a bounded time."""

    def stage(self, plan: Plan) -> None:
        """Take the plan of a coming step. Returning means that it is accepted."""

    def start(self, step: int) -> None:
        """`step` begins now. It must not wait for the plan to be played, and there may be no plan."""

    def health(self) -> Mapping[int, str]:
        """The switches, counted from 0, that cannot be used at present, each with the reason."""

    def close(self) -> None:
        """Leave the fabric in a safe state. It may be called twice."""


@dataclass(frozen=True, kw_only=True)
class BackendSettings:
    """What a backend is made from."""

    switches: int
    port_bandwidth_bps: float
    reconfiguration_delay_s: float
    options: Mapping[str, Any] = field(default_factory=dict)  # the config's `backend` section
    # Whether a step is over, so that work on its plan can stop. It may be asked from any thread.
    is_stale: Callable[[int], bool] = lambda step: False

    def check(self, plan: Plan) -> None:
        """Raises BackendError unless `plan` is sound and fits this fabric."""
        if faults := fabric_faults(plan, self.switches, self.port_bandwidth_bps, self.reconfiguration_delay_s):
            raise BackendError(f"the plan for step {plan.step} is refused: {faults[0]}")
