"""An optical switch, and the two ways to set switches without a plan: a round-robin, and a catch-up."""

from collections.abc import Mapping, Sequence

from spectra_torch.emulator.forwarder.log import Log
from spectra_torch.emulator.forwarder.packets import Pair

Circuits = frozenset[Pair]
_SHORTEST_SLOT_S = 1e-3  # the forwarder's own tick; shorter ones would only cost it time
# A switch that is still carrying is taken over after this many δ, or this long if that is more. Sooner would waste
# more time dark, and later would let steady traffic starve a waiting pair for longer.
_TURN_IN_DELAYS = 20
_SHORTEST_TURN_S = 0.2


class Switch:
    """A switch carries nothing from a change until `up_at`."""

    def __init__(self, number: int, delay_s: float, log: Log) -> None:
        self.number = number
        self.circuits: Circuits = frozenset()
        self.up_at = 0.0
        self._delay_s = delay_s
        self._log = log

    def set(self, circuits: Circuits, now: float, cause: str) -> None:
        if circuits != self.circuits:
            self.circuits = circuits
            self.up_at = now + self._delay_s
            self._log.setting(self.number, now, self.up_at, circuits, cause)


class Rotor:
    """Sets each cyclic shift in turn, whatever is waiting. If there is a switch for each, they all stay up."""

    def __init__(self, switches: Sequence[Switch], racks: int, slot_s: float) -> None:
        self.slot_s = slot_s
        self._switches = switches
        self._shifts = [frozenset((rack, (rack + by) % racks) for rack in range(racks)) for by in range(1, racks)]
        self._turn = 0
        self._changes_at = 0.0

    def act(self, now: float) -> float:
        """Moves on to the next shifts if that is due. Returns the time at which it must next be called."""
        if now >= self._changes_at:
            for switch in self._switches:
                switch.set(self._shifts[self._turn % len(self._shifts)], now, "round-robin")
                self._turn += 1
            stays = len(self._shifts) <= len(self._switches)
            self._changes_at = float("inf") if stays else self._switches[0].up_at + max(self.slot_s, _SHORTEST_SLOT_S)
        return self._changes_at


def catch_up(switches: Sequence[Switch], waiting_s: Mapping[Pair, float], delay_s: float, now: float) -> None:
    """Gives circuits to the queues that the plan has left waiting, by greedy matching.

    `waiting_s` is how long each queue needs one circuit. Pairs with none come first, and then the longest queues.
    """
    for switch in switches:
        if now < switch.up_at:
            continue
        copies = {pair: sum(pair in other.circuits for other in switches) for pair in waiting_s}
        is_idle = switch.circuits.isdisjoint(waiting_s)
        if 0 in copies.values():
            is_due = is_idle or now - switch.up_at > max(_TURN_IN_DELAYS * delay_s, _SHORTEST_TURN_S)
        else:  # one more circuit for a pair that has some must repay its δ
            is_due = is_idle and any(waiting_s[pair] / count > 2 * delay_s for pair, count in copies.items())
        if not is_due:
            continue
        wanted = sorted(waiting_s, key=lambda pair: (copies[pair] > 0, -waiting_s[pair] / (copies[pair] + 1)))
        receiver_of: dict[int, int] = {}
        for sender, receiver in (*wanted, *sorted(switch.circuits)):  # ports that are left keep what they had
            if sender not in receiver_of and receiver not in receiver_of.values():
                receiver_of[sender] = receiver
        switch.set(frozenset(receiver_of.items()), now, "catch-up")
