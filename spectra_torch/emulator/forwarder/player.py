"""Plays plans on the switches, a phase at a time, as the signals and the queues allow."""

import math
from collections import deque
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from spectra_torch.emulator.forwarder.links import Links
from spectra_torch.emulator.forwarder.packets import Pair, Sorter
from spectra_torch.emulator.forwarder.switches import Circuits, Switch, catch_up
from spectra_torch.plan.format import Phase, Plan

# Ranks take a few ms to write a round, and pause as long between the laps of a ring. So a round is all there, or all
# gone, once nothing has changed for this long. Longer adds to each phase; shorter starts slots on empty queues.
_SETTLE_S = 0.003
# Bytes with no circuit wait this long for the signal of their phase, which takes a few ms, before a catch-up. They wait
# longer while a rank is missing from an all-to-all, as the signal may be that rank's.
_SIGNAL_GRACE_S = 0.03
_RANK_GRACE_S = 0.25
# A slot may be extended by this much, or by δ if that is more, to finish pairs that have no later one.
_SHORTEST_OVERTIME_S = 0.01
# Served bytes are floats, so a queue counts as served once it is within this of its mark.
_ROUNDING_BYTES = 0.5
# Overtime is stretched by this factor, so that rounding leaves no sliver of a cell behind.
_OVERTIME_MARGIN = 1 + 1e-6


class _Mode(Enum):
    ARMED = auto()  # the first circuits are going up, and the slots wait for the round's bytes
    RUNNING = auto()
    OVER = auto()  # the last circuits stay up, but for a catch-up


class _Slot(NamedTuple):
    circuits: Circuits
    duration_s: float


class Player:
    """Sets the switches by the plans that `stage` brings and the signals that `begin` brings, each time it acts."""

    def __init__(
        self, switches: Sequence[Switch], links: Links, sorter: Sorter, bytes_per_s: float, delay_s: float
    ) -> None:
        self._switches = switches
        self._links = links
        self._sorter = sorter
        self._bytes_per_s = bytes_per_s
        self._delay_s = delay_s
        self._plans: dict[int, Plan] = {}
        self._signalled = (-1, -1)  # the latest step and phase
        self._pending: deque[tuple[int, int, float]] = deque()  # step, phase, and when it was signalled

        self._mode = _Mode.OVER
        self._phase = Phase(())
        self._slots: list[deque[_Slot]] = [deque() for _ in switches]  # the present one first
        self._ends_at = [math.inf] * len(switches)
        self._in_overtime = [False] * len(switches)
        self._own_bytes: dict[Pair, float] | None = None  # how far each queue must be served for this phase's round
        self._active_at = 0.0  # when the phase's queues last changed
        self._pairs_waiting = 0
        self._blocked_since: float | None = None

    def stage(self, plan: Plan) -> None:
        step, _ = self._signalled
        self._plans = {number: kept for number, kept in self._plans.items() if number >= step} | {plan.step: plan}

    def begin(self, step: int, phase: int, now: float) -> None:
        last_step, last_phase = self._signalled
        # A step number that goes back means that the job counts from 0 again.
        if step != last_step:
            self._pending.clear()
        if step != last_step or phase > last_phase:
            self._signalled = step, phase
            self._pending.append((step, phase, now))
            self._mark_own_bytes()

    def act(self, now: float) -> float:
        """Returns the time at which a slot next ends. While bytes wait, it must be called every tick as well."""
        while self._pending and self._is_finished(now) and self._enter_next(now):
            pass
        if self._mode is _Mode.ARMED:
            self._start_when_all_is_there(now)
        if self._mode is _Mode.RUNNING:
            self._run_slots(now)
        if self._mode is not _Mode.RUNNING:
            self._serve_the_rest(now)
        return min(self._ends_at) if self._mode is _Mode.RUNNING else math.inf

    def _can_serve_more(self) -> bool:
        waiting = self._links.for_circuits
        return any(not slot.circuits.isdisjoint(waiting) for slots in self._slots for slot in slots)

    def _has_leftovers(self) -> bool:
        served, waiting = self._links.served, self._links.for_circuits
        return any(pair in waiting and served[pair] < mark for pair, mark in (self._own_bytes or {}).items())

    def _mark_own_bytes(self) -> None:
        """Counts what waits on the phase's pairs as its round's. That is done as it ends or the next is signalled."""
        if self._own_bytes is None and not self._phase.has_one_setting:
            planned = {pair for slots in self._phase.switches for slot in slots for pair in enumerate(slot.permutation)}
            self._own_bytes = {
                pair: self._links.served[pair] + queue.bytes - _ROUNDING_BYTES
                for pair, queue in self._links.for_circuits.items()
                if pair in planned
            }

    def _is_finished(self, now: float) -> bool:
        """Returns whether the phase is over: the first rank to finish a round signals the next while others send."""
        _, _, signalled_at = self._pending[0]
        if self._phase.has_one_setting:
            is_overdue = now > signalled_at + self._phase.duration_s + _RANK_GRACE_S
            return is_overdue or (not self._can_serve_more() and now >= self._active_at + _SETTLE_S)
        if self._mode is _Mode.OVER:
            return not self._has_leftovers()
        if self._can_serve_more():
            if self._mode is _Mode.ARMED:
                self._start(now)
            return False
        self._mode = _Mode.OVER
        return not self._has_leftovers()

    def _enter_next(self, now: float) -> bool:
        """Enters the next signalled phase. Returns False if its plan has not come yet."""
        step, index, _ = self._pending[0]
        if step not in self._plans:
            return False
        self._pending.popleft()
        if index >= len(self._plans[step].phases):
            return True
        phase = self._phase = self._plans[step].phases[index]
        self._slots = [deque() for _ in self._switches]
        for own, planned in zip(self._slots, phase.switches):
            for slot in planned:
                circuits = frozenset((a, b) for a, b in enumerate(slot.permutation) if b is not None)
                own.append(_Slot(circuits, slot.duration_s))
        self._put_up_first_circuits(now)
        self._links.set_routes(phase.routes, {pair for own in self._slots if own for pair in own[0].circuits})
        self._mode = _Mode.OVER if phase.has_one_setting else _Mode.ARMED
        self._own_bytes = None
        self._active_at = now
        self._pairs_waiting = 0
        self._blocked_since = None
        return True

    def _put_up_first_circuits(self, now: float) -> None:
        for switch, own in zip(self._switches, self._slots):
            if own:
                switch.set(own[0].circuits, now, "plan")

    def _start_when_all_is_there(self, now: float) -> None:
        waiting = len(self._links.for_circuits)
        if waiting > self._pairs_waiting or not waiting or self._sorter.awaits_a_rank:
            self._active_at = now
        self._pairs_waiting = waiting
        if now >= self._active_at + _SETTLE_S:
            self._start(now)

    def _start(self, now: float) -> None:
        self._put_up_first_circuits(now)
        self._ends_at = [
            max(now, switch.up_at) + own[0].duration_s if own else math.inf
            for switch, own in zip(self._switches, self._slots)
        ]
        self._in_overtime = [False] * len(self._switches)
        self._mode = _Mode.RUNNING

    def _run_slots(self, now: float) -> None:
        for index, (switch, own) in enumerate(zip(self._switches, self._slots)):
            while now >= self._ends_at[index]:
                if len(own) > 1 and not self._in_overtime[index] and (overtime_s := self._overtime_s(own[0])):
                    self._in_overtime[index] = True
                    self._ends_at[index] = now + overtime_s
                    continue
                own.popleft()
                self._in_overtime[index] = False
                if own:
                    switch.set(own[0].circuits, now, "plan")
                self._ends_at[index] = max(now, switch.up_at) + own[0].duration_s if own else math.inf
        if not any(self._slots):
            self._mark_own_bytes()
            self._mode = _Mode.OVER

    def _overtime_s(self, ending: _Slot) -> float:
        """Returns how long to extend a slot to drain the residual bytes that gloo's headers or a late rank leave.

        That is far cheaper than another reconfiguration for them.
        """
        if self._links.has_packets:
            return 0.0
        others = [slot.circuits for own in self._slots for slot in own if slot is not ending]
        needs_s = (
            queue.bytes / self._bytes_per_s * _OVERTIME_MARGIN
            for pair, queue in self._links.for_circuits.items()
            if pair in ending.circuits and not any(pair in circuits for circuits in others)
        )
        return max((need_s for need_s in needs_s if need_s <= max(self._delay_s, _SHORTEST_OVERTIME_S)), default=0.0)

    def _serve_the_rest(self, now: float) -> None:
        waiting = self._links.for_circuits
        if self._phase.has_one_setting:
            if self._can_serve_more():
                self._active_at = now
            elif not waiting and now >= self._active_at + _SIGNAL_GRACE_S:
                self._put_up_first_circuits(now)  # after a catch-up
        if self._links.has_packets and not self._links.is_routed:
            return
        is_blocked = any(all(pair not in switch.circuits for switch in self._switches) for pair in waiting)
        if not waiting:
            self._blocked_since = None
        elif is_blocked and self._blocked_since is None:
            self._blocked_since = now
        grace_s = _RANK_GRACE_S if self._sorter.awaits_a_rank else _SIGNAL_GRACE_S
        if self._has_leftovers() or (self._blocked_since is not None and now >= self._blocked_since + grace_s):
            needs_s = {pair: queue.bytes / self._bytes_per_s for pair, queue in waiting.items()}
            catch_up(self._switches, needs_s, self._delay_s, now)
            if self._phase.has_one_setting:
                self._active_at = now
