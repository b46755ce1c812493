"""The model behind the mock: it plays a plan against a step's rounds, releasing each when the last is delivered."""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from spectra_torch.fabric.draining import drain
from spectra_torch.planning.plan import Permutation, Phase, Plan, PlanSlot, Switches
from spectra_torch.planning.timing import Held, on_the_clock
from spectra_torch.scheduling.api import schedule
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.sparse import Demand, added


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


@dataclass
class _Play:
    """One round so far. Its clock starts as its bytes are released."""

    held: Held
    dark_for_s: tuple[float, ...]  # for each switch, what is left of a change that is under way
    left: Demand  # by the plan's own slots
    clock_s: float = 0.0
    changes: int = 0
    intervals: tuple[Interval, ...] = ()


class FabricModel:
    """Call `play` for each step, in order. It takes its arguments and plans to be sound."""

    def __init__(self, switches: int, port_bandwidth_bps: float, delay_s: float, fallback_bps: float | None) -> None:
        self.held: Held = (None,) * switches
        self._bytes_per_s = port_bandwidth_bps / 8
        self._delay_s = delay_s
        self._fallback_bps = fallback_bps
        self._working = list(range(switches))
        self._permutations: dict[Permutation, Permutation] = {}  # one copy of each, so that keys can go by identity
        self._plays: dict[Hashable, _Play] = {}
        self._dark_for_s = (0.0,) * switches
        self._signalled = False

    def set_failed(self, failed: Collection[int]) -> None:
        self._working = [switch for switch in range(len(self.held)) if switch not in failed]
        self.held = tuple(None if switch in failed else held for switch, held in enumerate(self.held))

    def play(self, plan: Plan, rounds: Sequence[Sequence[Demand]], *, signalled: bool, timeline: bool) -> Outcome:
        """`rounds` lists what came in each of the plan's phases. The first circuits are up as the step begins.

        If the fabric is `signalled` as each phase starts, a phase of one slot a switch stays up until then, and a
        change that is under way as a round ends is carried through.
        Without `timeline`, the outcome's is empty.
        """
        n = len(plan.racks)
        self._plays = {}
        self._dark_for_s = (0.0,) * len(self.held)
        self._signalled = signalled
        self._permutations = {held: held for held in self.held if held}
        self.held = tuple(self._permutations[held] if held else None for held in self.held)
        clock_s, changes = 0.0, 0
        intervals: list[Interval] = []
        came, left = Counter[Demand](), Counter[Demand]()
        for index, (phase, demands) in enumerate(zip(plan.phases, rounds)):
            stays_up = len(demands) > 1 or (signalled and phase.has_one_setting)
            elapsed_s = 0.0
            # The first circuits go up even if nothing comes.
            for position, demand in enumerate(demands if demands or index else [Demand.nothing(n)]):
                play = self._round(phase, demand, elapsed_s, stays_up, early=index == position == 0)
                if timeline:
                    offset_s = clock_s + elapsed_s
                    intervals += (
                        replace(each, phase=index, start_s=offset_s + each.start_s) for each in play.intervals
                    )
                self.held = play.held
                self._dark_for_s = play.dark_for_s
                elapsed_s += play.clock_s
                changes += play.changes
                came[demand] += 1
                left[play.left] += 1
            clock_s += elapsed_s
        late = added(n, left).dense()
        on_plan = (added(n, came).dense() - late).clip(0)
        by_catch_up, by_fallback = (0 * late, late) if self._fallback_bps else (late, 0 * late)
        return Outcome(clock_s, changes, on_plan, by_catch_up, by_fallback, tuple(intervals))

    def _round(self, phase: Phase, demand: Demand, elapsed_s: float, stays_up: bool, *, early: bool) -> _Play:
        """A round that begins `elapsed_s` into its phase. The same round in the same state is played once."""
        if stays_up and phase.has_one_setting:
            elapsed_s = min(elapsed_s, max((slot.start_s for slots in phase.switches for slot in slots), default=0.0))
        key = (id(phase.switches), demand, elapsed_s, stays_up, early, self._dark_for_s, *map(id, self.held))
        if key not in self._plays:
            play = self._plays[key] = _Play(self.held, self._dark_for_s, demand)
            switches = _still_to_come(phase.switches, elapsed_s) if stays_up else phase.switches
            play.left = self._run_slots(play, switches, demand, "plan", early=early)
            if play.left:
                self._carry_leftovers(play)
        return self._plays[key]

    def _carry_leftovers(self, play: _Play) -> None:
        if self._fallback_bps:
            elapsed_s = play.left.heaviest_line * 8 / self._fallback_bps
            play.intervals += (Interval("fallback", 0, None, play.clock_s, elapsed_s),)
            play.clock_s += elapsed_s
            return
        scheduled = schedule(play.left.dense() / self._bytes_per_s, len(self._working), self._delay_s)
        catch_up = on_the_clock(scheduled, play.held, self._working, early=False)
        # Simply leaving the circuits up is the quickest catch-up, if they are the right ones.
        duration_s = Phase(catch_up).duration_s
        holding = tuple((PlanSlot(0.0, duration_s, held),) if held else () for held in play.held)
        _, still_left = drain([slot for slots in holding for slot in slots], play.left, self._bytes_per_s)
        needs_change = still_left or any(play.dark_for_s)
        self._run_slots(play, catch_up if needs_change else holding, play.left, "catch-up", early=False)

    def _as_played(self, play: _Play, switch: int, slots: Sequence[PlanSlot]) -> Sequence[PlanSlot]:
        """`slots`, put off if they count on circuits that the switch does not hold after all, or not yet."""
        if not slots:
            return slots
        dark_s = play.dark_for_s[switch] if slots[0].permutation == play.held[switch] else self._delay_s
        wait_s = dark_s - slots[0].start_s
        return slots if wait_s <= 0 else [PlanSlot(s.start_s + wait_s, s.duration_s, s.permutation) for s in slots]

    def _run_slots(
        self, play: _Play, switches: Switches, demand: Demand, kind: Literal["plan", "catch-up"], *, early: bool
    ) -> Demand:
        """Runs the clock until the last byte arrives or the slots can do no more. Returns the bytes that are left."""
        played = {
            switch: slots if early else self._as_played(play, switch, slots)
            for switch, slots in enumerate(switches)
            if switch in self._working
        }
        end_s, left = drain([slot for slots in played.values() for slot in slots], demand, self._bytes_per_s)
        held = list(play.held)
        dark_for_s = [max(dark_s - end_s, 0.0) for dark_s in play.dark_for_s]
        intervals = []
        for switch, slots in played.items():
            for index, slot in enumerate(slots):
                changes = slot.permutation != held[switch]
                is_reached = slot.start_s < end_s or (left and slot.end_s <= end_s) or (early and index == 0)
                is_coming_up = self._signalled and changes and slot.start_s - self._delay_s < end_s
                if not (is_reached or is_coming_up):
                    break
                if changes:
                    held[switch] = self._permutations.setdefault(slot.permutation, slot.permutation)
                    play.changes += 1
                if not is_reached:
                    dark_for_s[switch] = slot.start_s - end_s
                    break
                dark_s = min(self._delay_s if changes else play.dark_for_s[switch], slot.start_s)
                up_s = max(min(slot.duration_s, end_s - slot.start_s), 0)
                intervals.append(Interval(kind, 0, switch, play.clock_s + slot.start_s, up_s, dark_s, slot.permutation))
        play.held = tuple(held)
        play.dark_for_s = tuple(dark_for_s)
        play.intervals += tuple(intervals)
        play.clock_s += end_s
        return left


def _still_to_come(switches: Switches, elapsed_s: float) -> Switches:
    """What is left of a phase's slots, counted from now. Each switch's last stays up for as long as it is needed."""

    def remaining(slots: Sequence[PlanSlot]) -> tuple[PlanSlot, ...]:
        found = []
        for index, slot in enumerate(slots):
            start_s = max(slot.start_s - elapsed_s, 0.0)
            end_s = math.inf if index == len(slots) - 1 else slot.end_s - elapsed_s
            if end_s > 0:
                found.append(PlanSlot(start_s, end_s - start_s, slot.permutation))
        return tuple(found)

    return tuple(map(remaining, switches))
