"""An optical switch, and the blind round-robin that can drive several."""

from collections.abc import Sequence

from spectra_torch.emulator.forwarder.log import Log
from spectra_torch.emulator.forwarder.packets import Pair

Circuits = frozenset[Pair]
_SHORTEST_SLOT_S = 1e-3  # the forwarder's own tick; shorter ones would only cost it time


class Switch:
    """It carries nothing from a change until `up_at`."""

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


class RoundRobin:
    """Every cyclic shift in turn, whatever is waiting. If there is a switch for each, they all stay up."""

    def __init__(self, switches: Sequence[Switch], racks: int, slot_s: float) -> None:
        self.slot_s = slot_s
        self._switches = switches
        self._shifts = [frozenset((rack, (rack + by) % racks) for rack in range(racks)) for by in range(1, racks)]
        self._turn = 0
        self._changes_at = 0.0

    def act(self, now: float) -> float:
        """Returns when it must next be asked."""
        if now >= self._changes_at:
            for switch in self._switches:
                switch.set(self._shifts[self._turn % len(self._shifts)], now, "round-robin")
                self._turn += 1
            stays = len(self._shifts) <= len(self._switches)
            self._changes_at = float("inf") if stays else self._switches[0].up_at + max(self.slot_s, _SHORTEST_SLOT_S)
        return self._changes_at
