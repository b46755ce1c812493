"""What the mock tells of a step."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from spectra_torch.arrays import Floats
from spectra_torch.demand.matrix import Demand
from spectra_torch.plan.format import Permutation


@dataclass(frozen=True)
class Interval:
    """Time in which a switch, or the fallback network, was up. It counts from the start of the step."""

    kind: Literal["plan", "catch-up", "fallback"]
    phase: int
    switch: int | None
    start_s: float
    duration_s: float
    dark_s: float = 0.0  # just before it
    permutation: Permutation = ()


@dataclass(frozen=True)
class Outcome:
    """How one step went on the mock. Each matrix is bytes [sender, receiver], and the three add up to the demand.

    Attributes:
        completion_s: From the start of the step until its last byte arrived.
        reconfigurations: Changes of any switch, those before the step included.
        on_plan: What the plan's own circuits carried, relayed or not.
        on_catch_up: What had to wait for circuits that were not planned.
        on_fallback: What the packet network carried.
        timeline: What each switch did, and when.
    """

    completion_s: float
    reconfigurations: int
    on_plan: Floats
    on_catch_up: Floats
    on_fallback: Floats
    timeline: tuple[Interval, ...]


class HeldLoad(NamedTuple):
    """What one held phase carried."""

    phase: int
    duration_s: float
    circuits: Demand  # how many join each pair
    on_links: Demand  # a relayed byte counts on every link that it crosses
    bytes: float
    relayed_bytes: float


@dataclass(frozen=True)
class Playback(Outcome):
    """With what only our own outputs use."""

    held_loads: tuple[HeldLoad, ...] = ()

    @property
    def relayed_bytes(self) -> float:
        return sum((load.relayed_bytes for load in self.held_loads), 0.0)
