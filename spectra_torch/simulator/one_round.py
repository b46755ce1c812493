"""One round on the mock: from the release of its bytes until the last has arrived."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from spectra_torch.demand.matrix import Demand
from spectra_torch.plan.format import Phase, PlanSlot, Switches
from spectra_torch.plan.timing import CircuitsUp, on_the_clock
from spectra_torch.scheduling.api import schedule
from spectra_torch.simulator.draining import drain, drain_beside_packets
from spectra_torch.simulator.outcome import Interval
from spectra_torch.simulator.routes import HeldNetwork

_Played = Mapping[int, Sequence[PlanSlot]]  # by working switch
_ROUNDING = 1e-6  # a catch-up that leaves less than this share of its bytes has only rounded them


class Setup(NamedTuple):
    bytes_per_s: float  # of a circuit
    delay_s: float
    packet_bytes_per_s: float  # of a rack; 0 with no packet network
    working: tuple[int, ...]
    method: str = "auto"  # that schedules a catch-up


class State(NamedTuple):
    held: CircuitsUp
    dark_for_s: tuple[float, ...]  # for each switch, what is left of a change that is under way

    def after(self, time_s: float) -> "State":
        return State(self.held, tuple(max(dark_s - time_s, 0.0) for dark_s in self.dark_for_s))


class RoundPlay:
    """Make it, call `on_slots` or `on_routes`, and read the results. Its clock starts as the bytes are released.

    `head_start_s` is given for a step's first round, whose circuits began to go up that long before.
    """

    def __init__(self, setup: Setup, state: State, demand: Demand, head_start_s: float | None, holds: bool) -> None:
        self._setup = setup
        self._head_start_s = head_start_s
        self._holds = holds
        self.demand = demand
        self.state = state
        self.clock_s = 0.0
        self.changes = 0
        self.intervals: list[Interval] = []
        self.on_catch_up = self.on_packets = self.on_links = Demand.nothing(demand.n)
        self.relayed_bytes = 0.0

    def on_slots(self, switches: Switches, elapsed_s: float | None) -> None:
        """Each pair's queue is served by its own circuits. `elapsed_s` is how far into a phase that stays up we are."""
        setup = self._setup
        played = self._as_played(switches if elapsed_s is None else _still_to_come(switches, elapsed_s))
        slots = [slot for own in played.values() for slot in own]
        if setup.packet_bytes_per_s:
            end_s, self.on_packets = drain_beside_packets(
                slots, self.demand, setup.bytes_per_s, setup.packet_bytes_per_s
            )
            self._note_packets(end_s)
            self._advance(played, end_s, "plan")
        else:
            end_s, left = drain(slots, self.demand, setup.bytes_per_s)
            self._advance(played, end_s, "plan", ran_out=bool(left))
            self._catch_up(left)

    def on_routes(self, switches: Switches, elapsed_s: float, network: HeldNetwork) -> None:
        """Routes need all their circuits. While any is dark, the packet network takes it all if that is sooner."""
        setup = self._setup
        played = self._as_played(_still_to_come(switches, elapsed_s))
        wait_s = max((slot.start_s for own in played.values() for slot in own), default=0.0)
        carried = network.carry(self.demand)
        end_s = wait_s + carried.busiest_circuit_bytes / setup.bytes_per_s if carried.on_links else 0.0
        self.on_links, self.on_packets, self.relayed_bytes = carried.on_links, carried.on_packets, carried.relayed_bytes
        if setup.packet_bytes_per_s:
            if wait_s and self.demand.heaviest_line / setup.packet_bytes_per_s < end_s:
                self.on_links, self.on_packets, self.relayed_bytes = Demand.nothing(self.demand.n), self.demand, 0.0
                end_s = 0.0
            packets_s = self.on_packets.heaviest_line / setup.packet_bytes_per_s
            self._note_packets(packets_s)
            end_s = max(end_s, packets_s)
        self._advance(played, end_s, "plan")
        self._catch_up(carried.stranded)

    def _note_packets(self, duration_s: float) -> None:
        if self.on_packets:
            self.intervals.append(Interval("fallback", 0, None, self.clock_s, duration_s))

    def _catch_up(self, left: Demand) -> None:
        if not left:
            return
        self.on_catch_up = left
        setup, held = self._setup, self.state.held
        scheduled = schedule(left.dense() / setup.bytes_per_s, len(setup.working), setup.delay_s, setup.method)
        catch_up = on_the_clock(scheduled, held, setup.working, early=False)
        # Simply leaving the circuits up is the quickest catch-up, if they are the right ones.
        duration_s = Phase(catch_up).duration_s
        holding = tuple((PlanSlot(0.0, duration_s, each),) if each else () for each in held)
        for switches in (holding, catch_up):
            played = self._as_played(switches)
            end_s, still_left = drain([slot for own in played.values() for slot in own], left, setup.bytes_per_s)
            if not still_left:
                break
        if still_left.total > _ROUNDING * left.total:
            raise RuntimeError(f"the catch-up by {setup.method} left {still_left.total:g} of {left.total:g} bytes")
        self._advance(played, end_s, "catch-up")

    def _dark_s(self, switch: int, slot: PlanSlot) -> float:
        """How long from now until the switch could have the slot's circuits."""
        held = self.state.held[switch]
        if slot.permutation == held:
            return self.state.dark_for_s[switch]
        if self._head_start_s is None:
            return self._setup.delay_s
        return 0.0 if held is None else max(self._setup.delay_s - self._head_start_s, 0.0)

    def _as_played(self, switches: Switches) -> _Played:
        """The slots, put off if they count on circuits that their switch does not hold after all, or not yet."""
        played = {}
        for switch, slots in enumerate(switches):
            if slots and switch in self._setup.working:
                wait_s = self._dark_s(switch, slots[0]) - slots[0].start_s
                put_off = (PlanSlot(slot.start_s + wait_s, slot.duration_s, slot.permutation) for slot in slots)
                played[switch] = tuple(put_off) if wait_s > 0 else slots
        return played

    def _advance(
        self, played: _Played, end_s: float, kind: Literal["plan", "catch-up"], *, ran_out: bool = False
    ) -> None:
        """Runs the switches through their slots for `end_s`."""
        held = list(self.state.held)
        dark_for_s = list(self.state.after(end_s).dark_for_s)
        for switch, slots in played.items():
            for index, slot in enumerate(slots):
                changes = slot.permutation != held[switch]
                is_reached = slot.start_s < end_s or (ran_out and slot.end_s <= end_s)
                began_early = index == 0 and self._head_start_s is not None
                is_coming_up = self._holds and changes and slot.start_s - self._setup.delay_s < end_s
                if not (is_reached or began_early or is_coming_up):
                    break
                if changes:
                    held[switch] = slot.permutation
                    self.changes += 1
                if slot.start_s > end_s:
                    dark_for_s[switch] = slot.start_s - end_s if changes else dark_for_s[switch]
                    break
                dark_s = min(self._setup.delay_s if changes else self.state.dark_for_s[switch], slot.start_s)
                up_s = min(slot.duration_s, end_s - slot.start_s)
                start_s = self.clock_s + slot.start_s
                self.intervals.append(Interval(kind, 0, switch, start_s, up_s, dark_s, slot.permutation))
        self.state = State(tuple(held), tuple(dark_for_s))
        self.clock_s += end_s
        self._head_start_s = None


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
