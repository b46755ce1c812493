"""A model of the fabric that plays plans against the traffic that really came."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from spectra_torch.errors import InputError
from spectra_torch.fabric.backend import BackendSettings
from spectra_torch.planning.plan import Permutation, Phase, Plan, PlanSlot
from spectra_torch.planning.timing import to_phase
from spectra_torch.scheduling.api import schedule
from spectra_torch.scheduling.demand import checked_demand
from spectra_torch.scheduling.model import Floats

# What is left of a pair's demand, relative to it, when only rounding remains.
_ROUNDING = 1e-9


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
        on_plan: What the plan's own slots carried.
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


class MockFabric:
    """Parallel switches that are dark while they change, and remember their circuits between steps.

    Call `play` once for each step, in order. It is also a Backend, which checks plans and drives nothing.

    Args:
        switches: How many there are.
        port_bandwidth_bps: Of one rack's port on one switch, in bits a second.
        reconfiguration_delay_s: How long a switch is dark while it changes.
        fallback_bandwidth_bps: Of each rack on a packet network beside the switches, if there is one.

    Raises:
        InputError: A number is out of range.
    """

    def __init__(
        self,
        switches: int = 4,
        port_bandwidth_bps: float = 400e9,
        reconfiguration_delay_s: float = 10e-6,
        fallback_bandwidth_bps: float | None = None,
    ) -> None:
        rates = [port_bandwidth_bps, 1 if fallback_bandwidth_bps is None else fallback_bandwidth_bps]
        numbers = isinstance(switches, Integral) and all(isinstance(x, Real) for x in [*rates, reconfiguration_delay_s])
        if not (numbers and switches >= 1 and min(rates) > 0 and reconfiguration_delay_s >= 0):
            raise InputError("a fabric needs numbers: one switch or more, positive bandwidths and a delay of 0 or more")
        self._bandwidth_bps, self._delay_s = port_bandwidth_bps, reconfiguration_delay_s
        self._fallback_bps = fallback_bandwidth_bps
        self._settings = BackendSettings(
            switches=switches, port_bandwidth_bps=port_bandwidth_bps, reconfiguration_delay_s=reconfiguration_delay_s
        )
        self._failed: dict[int, str] = {}
        self._held: list[Permutation | None] = [None] * switches
        self._changes, self._clock_s, self._phase = 0, 0.0, 0
        self._timeline: list[Interval] = []

    def stage(self, plan: Plan) -> None:
        """Raises BackendError unless this fabric can play `plan`."""
        if not isinstance(plan, Plan):
            raise InputError("expected a Plan: read a file with Plan.load(path)")
        self._settings.check(plan)

    def start(self, step: int) -> None:
        """Time passes only in `play`, once the step's traffic is known."""

    def health(self) -> Mapping[int, str]:
        return dict(self._failed)

    def set_failed(self, switches: Mapping[int, str]) -> None:
        """From now on these switches carry nothing, and all others work. One switch must be left."""
        if not set(switches) < set(range(len(self._held))):
            raise InputError(f"the switches are 0 to {len(self._held) - 1}, and at least one must work")
        self._failed = dict(switches)
        self._held = [None if switch in switches else held for switch, held in enumerate(self._held)]

    def close(self) -> None:
        self._held = [None] * len(self._held)

    def play(self, plan: Plan, demand_bytes: ArrayLike) -> Outcome:
        """Carry `demand_bytes`, which is [n, n], or [phase, n, n] with one matrix per phase of the plan."""
        self.stage(plan)
        stack = np.asarray(demand_bytes)
        phases = [checked_demand(matrix).copy() for matrix in (stack if stack.ndim == 3 else [stack])]
        if len(phases) != len(plan.phases) or len(phases[0]) != len(plan.racks):
            raise InputError(
                f"the plan has {len(plan.phases)} phase(s) of {len(plan.racks)} racks, "
                f"but the demand has shape {stack.shape}"
            )
        self._changes, self._clock_s, self._timeline = 0, 0.0, []
        on_plan, late = np.zeros_like(phases[0]), np.zeros_like(phases[0])
        for self._phase, (phase, demand) in enumerate(zip(plan.phases, phases)):
            np.fill_diagonal(demand, 0)
            left = self._play_phase(phase, demand, "plan")
            if left.any():
                self._carry_leftovers(left)
            on_plan += demand - left
            late += left
        by_catch_up, by_fallback = (0 * late, late) if self._fallback_bps else (late, 0 * late)
        return Outcome(self._clock_s, self._changes, on_plan, by_catch_up, by_fallback, tuple(self._timeline))

    def _carry_leftovers(self, left: Floats) -> None:
        if self._fallback_bps:
            elapsed = float(max(left.sum(axis=0).max(), left.sum(axis=1).max()) * 8 / self._fallback_bps)
            self._timeline.append(Interval("fallback", self._phase, None, self._clock_s, elapsed))
            self._clock_s += elapsed
            return
        seconds = left * 8 / self._bandwidth_bps
        working = [switch for switch in range(len(self._held)) if switch not in self._failed]
        catch_up = to_phase(schedule(seconds, len(working), self._delay_s), self._held, working, early=False)
        # Simply leaving the circuits up is the quickest catch-up, if they are the right ones.
        holding = Phase(tuple((PlanSlot(0.0, catch_up.duration_s, held),) if held else () for held in self._held))
        _, still_left = _drain([slot for slots in holding.switches for slot in slots], left, self._bandwidth_bps / 8)
        self._play_phase(catch_up if still_left.any() else holding, left, "catch-up")

    def _as_played(self, switch: int, slots: Sequence[PlanSlot], early: bool) -> Sequence[PlanSlot]:
        """`slots`, put off if they count on circuits that the switch does not hold after all."""
        if switch in self._failed:
            return []
        if early or not slots or slots[0].permutation == self._held[switch]:
            return slots
        wait = max(self._delay_s - slots[0].start_s, 0.0)
        return [PlanSlot(slot.start_s + wait, slot.duration_s, slot.permutation) for slot in slots]

    def _play_phase(self, phase: Phase, demand: Floats, kind: Literal["plan", "catch-up"]) -> Floats:
        """Runs the clock until the last byte arrives or the slots run out. Returns the bytes that are left."""
        early = kind == "plan" and self._phase == 0
        switches = [self._as_played(switch, slots, early) for switch, slots in enumerate(phase.switches)]
        end_s, left = _drain([slot for slots in switches for slot in slots], demand, self._bandwidth_bps / 8)
        ran_out = left.any()
        for switch, slots in enumerate(switches):
            for index, slot in enumerate(slots):
                if not (slot.start_s < end_s or ran_out or (early and index == 0)):
                    break
                changes = slot.permutation != self._held[switch]
                self._held[switch], self._changes = slot.permutation, self._changes + changes
                up_s, dark_s = (
                    max(min(slot.duration_s, end_s - slot.start_s), 0),
                    min(self._delay_s * changes, slot.start_s),
                )
                start_s = self._clock_s + slot.start_s
                self._timeline.append(Interval(kind, self._phase, switch, start_s, up_s, dark_s, slot.permutation))
        self._clock_s += end_s
        return left


def _drain(slots: Sequence[PlanSlot], demand: Floats, bytes_per_s: float) -> tuple[float, Floats]:
    """Each circuit empties its pair's queue at the port's rate, alongside any other circuit of that pair."""
    if not slots or not demand.any():
        return 0.0, demand
    n = len(demand)
    outputs = np.array([slot.permutation for slot in slots], dtype=float)
    in_slot, sender = np.nonzero(~np.isnan(outputs))
    pair = sender * n + outputs[in_slot, sender].astype(np.int64)
    start = np.array([slot.start_s for slot in slots])
    duration = np.array([slot.duration_s for slot in slots])
    need_s = demand.ravel() / bytes_per_s

    def served_by(time: float) -> Floats:
        up_for = np.where(time >= start + duration, duration, np.maximum(time - start, 0))
        return np.bincount(pair, up_for[in_slot], minlength=n * n).astype(np.float64)

    def waiting(served: Floats) -> np.ndarray:
        return served < need_s * (1 - _ROUNDING)

    events = np.unique(np.concatenate([start, start + duration]))
    served = served_by(events[-1])
    if waiting(served).any():
        left = np.where(waiting(served), demand.ravel() - served * bytes_per_s, 0.0)
        return float(events[-1]), left.reshape(n, n)
    # Find the two events between which the last queue empties. No rate changes between them.
    before, after = 0, len(events) - 1
    while after - before > 1:
        middle = (before + after) // 2
        before, after = (middle, after) if waiting(served_by(events[middle])).any() else (before, middle)
    earlier, later = served_by(events[before]), served_by(events[after])
    last = waiting(earlier)
    share = min(((need_s - earlier)[last] / (later - earlier)[last]).max(initial=0.0), 1.0)
    return float(events[before] + share * (events[after] - events[before])), np.zeros_like(demand)
