"""What the controller needs from a fabric."""

from collections.abc import Set
from typing import Protocol

from spectra_torch.planning.plan import Plan


class BackendError(Exception):
    """A fabric refused a plan or could not be reached. The message is shown to the user."""


class Backend(Protocol):
    """Called from one thread, in step order. A call may block, but only for a bounded time."""

    def stage(self, plan: Plan) -> None:
        """Take the plan of a step that has not begun. Returning means that it is accepted."""

    def start(self, step: int) -> None:
        """`step` begins now. Nothing happens if no plan is staged for it."""

    def health(self) -> Set[int]:
        """The switches, counted from 0, that cannot be used at present."""

    def close(self) -> None:
        """Leave the fabric in a safe state. It may be called twice."""
