"""A plan is a schedule in seconds, for one step and one fabric. These classes are its file format."""

import os
from pathlib import Path

import msgspec
from msgspec import Struct

from spectra_torch.errors import InputError
from spectra_torch.files import read_text, write_atomically
from spectra_torch.traffic.records import Collective

PLAN_FORMAT = 1
_MAX_BYTES = 500_000_000  # a round limit: a plan takes several times its file's size in memory
Permutation = tuple[int | None, ...]


class PlanSlot(Struct, frozen=True):
    """Circuits that carry traffic from start_s, counted from the start of the phase.

    permutation[i] is the rack that rack i sends to, or null.
    """

    start_s: float
    duration_s: float
    permutation: Permutation

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s


class Phase(Struct, frozen=True, omit_defaults=True):
    """One sequence of slots per switch. A phase starts when the one before it has ended."""

    switches: tuple[tuple[PlanSlot, ...], ...]
    starts_with: Collective | None = None

    @property
    def duration_s(self) -> float:
        return max((slots[-1].end_s for slots in self.switches if slots), default=0.0)


class Plan(Struct, frozen=True, omit_defaults=True, kw_only=True):
    """The circuits for one training step."""

    format: int
    step: int
    based_on_step: int | None
    racks: tuple[str, ...]
    port_bandwidth_bps: float
    reconfiguration_delay_s: float
    method: str | None = None
    lower_bound_s: float | None = None
    wire_models: tuple[str, ...] = ()
    estimated: bool = False
    phases: tuple[Phase, ...]

    @property
    def duration_s(self) -> float:
        """Seconds from the start of the first phase to the end of the last, if each lasts as planned."""
        return sum(phase.duration_s for phase in self.phases)

    def to_json(self) -> bytes:
        """Returns the plan's file: one line of JSON, in UTF-8."""
        return msgspec.json.encode(self) + b"\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the plan to `path`, where it appears whole or not at all.

        Raises:
            OSError: The file cannot be written.
        """
        write_atomically(Path(path), self.to_json())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Plan":
        """Reads a plan of any released format. It does not check that the plan is sound: a backend's `stage` does.

        Raises:
            InputError: The file cannot be read, is no plan, is past 500 MB, or comes from a later release.
        """
        text = read_text(Path(path), _MAX_BYTES)
        try:
            version = msgspec.json.decode(text, type=_Versioned).format
            if version == PLAN_FORMAT:
                return msgspec.json.decode(text, type=Plan)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"{path} is not a plan: {error}") from None
        raise InputError(f"{path} has plan format {version}, and this release reads {PLAN_FORMAT}: upgrade it")


class _Versioned(Struct):
    format: int
