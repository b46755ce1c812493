"""The emulated network as time passes: what its switches and its packet network take from the queues."""

import math
from collections import Counter, deque
from collections.abc import Callable

from spectra_torch.emulator.forwarder.links import Links
from spectra_torch.emulator.forwarder.log import Log
from spectra_torch.emulator.forwarder.packets import Pair, Sorter
from spectra_torch.emulator.forwarder.player import Player
from spectra_torch.emulator.forwarder.switches import Rotor, Switch
from spectra_torch.emulator.messages import Wiring

# While bytes wait, time moves in steps no longer than this. It is the shortest sleep that epoll has.
TICK_S = 0.001
_FIRST_SLOT_IN_DELAYS = 9  # of the round-robin, until it is told better
_SPANS_KEPT = 100_000  # far more than come between two readings


class Spans:
    """A set of time intervals, which are added in order."""

    def __init__(self) -> None:
        self._spans: deque[list[float]] = deque(maxlen=_SPANS_KEPT)

    def add(self, start: float, end: float) -> None:
        if self._spans and self._spans[-1][1] == start:
            self._spans[-1][1] = end
        else:
            self._spans.append([start, end])

    def take_s(self, since: float, until: float) -> float:
        """Returns the seconds that the intervals cover in a window, and forgets those that ended before it."""
        while self._spans and self._spans[0][1] <= since:
            self._spans.popleft()
        return sum(max(min(end, until) - max(start, since), 0.0) for start, end in self._spans)


class Network:
    """The switches and the packet network, which serve the queues as time advances.

    Call `advance` before each new packet or command, so that no byte is carried before it came.
    Capacity is credited by the time that has passed, so a late call loses none.
    """

    def __init__(self, wiring: Wiring, write: Callable[[int, bytes], None], log: Log) -> None:
        self.now = 0.0
        self.busy = Spans()
        self._log = log
        self._bytes_per_s = wiring.port_bandwidth_bps / 8
        self._packet_bytes_per_s = (wiring.fallback_bandwidth_bps or 0.0) / 8
        delay_s = wiring.reconfiguration_delay_s
        self._switches = [Switch(number, delay_s, log) for number in range(wiring.switches)]
        if wiring.network == "packet":
            self._packet_bytes_per_s += wiring.switches * self._bytes_per_s
            self._switches = []
        self.links = Links(self._packet_bytes_per_s > 0, lambda pair: self.sorter.arrived(pair))
        self.sorter: Sorter = Sorter(wiring.data_addresses, wiring.control_addresses, write, self.links.add)
        self.player: Player | None = None
        self.rotor: Rotor | None = None
        if wiring.network == "circuits":
            self.player = Player(self._switches, self.links, self.sorter, self._bytes_per_s, delay_s)
        elif wiring.network == "round-robin":
            self.rotor = Rotor(self._switches, len(wiring.devices), _FIRST_SLOT_IN_DELAYS * delay_s)

    def advance(self, until: float) -> None:
        driver = self.player or self.rotor
        while self.now < until:
            start = self.now
            end = min(until, driver.act(start) if driver else math.inf)
            if self.links:
                coming_up = (switch.up_at for switch in self._switches if switch.up_at > start)
                end = min(end, start + TICK_S, *coming_up)
                if not self.sorter.awaits_a_rank:  # that time is the job's, not the fabric's
                    self.busy.add(start, end)
                self._serve_circuits(start, end)
                if self._packet_bytes_per_s:
                    self._serve_packets(start, end)
                self.links.move_on()
            self.now = end
        self.sorter.release_overdue(until)

    def _serve_circuits(self, start: float, end: float) -> None:
        budget = (end - start) * self._bytes_per_s
        for switch in self._switches:
            if switch.up_at <= start:
                for pair in switch.circuits:
                    if used := self.links.serve(self.links.for_circuits, pair, budget):
                        self._log.carried(switch.number, pair, start, end, used)

    def _serve_packets(self, start: float, end: float) -> None:
        """Serves the packet network. Without routes it helps the circuits: pairs with none first, then busy racks."""
        queues = self.links.for_packets if self.links.is_routed else self.links.for_circuits
        on_circuits = {pair for switch in self._switches for pair in switch.circuits}
        sending, receiving = Counter[int](), Counter[int]()
        for (sender, receiver), queue in queues.items():
            sending[sender] += int(queue.bytes)
            receiving[receiver] += int(queue.bytes)

        def urgency(pair: Pair) -> tuple[bool, int]:
            sender, receiver = pair
            return pair not in on_circuits, sending[sender] + receiving[receiver]

        budget = (end - start) * self._packet_bytes_per_s
        sent: dict[int, float] = {}
        received: dict[int, float] = {}
        for pair in sorted(queues, key=urgency, reverse=True):
            sender, receiver = pair
            room = budget - max(sent.get(sender, 0.0), received.get(receiver, 0.0))
            if room > 0 and (used := self.links.serve(queues, pair, room)):
                sent[sender] = sent.get(sender, 0.0) + used
                received[receiver] = received.get(receiver, 0.0) + used
                self._log.carried(None, pair, start, end, used)
