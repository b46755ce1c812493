"""The blind round-robin that plans are compared with: every cyclic shift in turn, for ever, in slots of one length.

It never sees who talks to whom. Its one setting, the slot's length, is the one that suited the step before.
"""

from collections.abc import Sequence

import numpy as np

from spectra_torch.arrays import Floats, Ints
from spectra_torch.config.schema import Fabric
from spectra_torch.demand.matrix import Demand
from spectra_torch.demand.rounds import Rounds

# A blind slot lasts this many δ, so that its switch is dark for a tenth of the time, as is usual for a round-robin.
BLIND_SLOT_IN_DELAYS = 9
# The lengths to choose from, in δ: steps of √2, from about δ/64, where a turn is nearly all dark, to 18,000 δ, where
# the dark no longer counts. Finer steps would cost time in proportion.
_LENGTHS = BLIND_SLOT_IN_DELAYS * 2 ** (np.arange(-18, 23) / 2)
_USUAL_LENGTH = 18  # the index of BLIND_SLOT_IN_DELAYS itself
_SHORTEST_DELAY_S = 1e-9  # stands in for δ = 0 in sizing the slots
# It does not wait for a step to begin, so the time is a mean over these points in its turn. By the golden ratio, they
# fall in step with no number of slots.
STARTS = (0.5 + np.arange(8) * 0.6180339887) % 1
# Beside a packet network, a round sends one part of every pair's bytes over circuits: the best of these, or none.
_PARTS_ON_CIRCUITS = np.array([1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.1])
_ROUNDING = 1e-9


class RoundRobin:
    """Call `time_s` with each step, in order."""

    def __init__(self, fabric: Fabric) -> None:
        self.switches = fabric.switches  # that work
        self._fabric = fabric
        self._slots_s = _LENGTHS * max(fabric.reconfiguration_delay_s, _SHORTEST_DELAY_S)
        self._chosen = _USUAL_LENGTH

    @property
    def slot_s(self) -> float:
        """For the next step."""
        return float(self._slots_s[self._chosen])

    def time_s(self, rounds: Rounds) -> float:
        needs = {demand: self._needs_s(demand) for demand in rounds.counts}
        ordered = [(*needs[each.demand], self._packets_s(each.demand)) for each in rounds.rounds]
        times_s = self._times_s(ordered, rounds.n - 1)
        time_s = float(times_s[self._chosen])
        if rounds.rounds:
            self._chosen = int(times_s.argmin())
        return time_s

    def _packets_s(self, demand: Demand) -> float:
        fallback_bps = self._fabric.fallback_bandwidth_bps
        return demand.heaviest_line * 8 / fallback_bps if fallback_bps else np.inf

    def _needs_s(self, demand: Demand) -> tuple[Ints, Floats]:
        """The shifts that a round uses, counted from 0, and how long each must be up for its largest pair."""
        largest = np.zeros(demand.n - 1)
        np.maximum.at(largest, (demand.receivers - demand.senders) % demand.n - 1, demand.bytes)
        shifts = np.flatnonzero(largest)
        return shifts, largest[shifts] * 8 / self._fabric.port_bandwidth_bps

    def _times_s(self, rounds: Sequence[tuple[Ints, Floats, float]], shifts: int) -> Floats:
        """For each length of slot. A round is its shifts, their needs, and its time on the packet network alone."""
        # Axes: length of slot, start, part on circuits, shift.
        slot_s = self._slots_s[:, None, None, None]
        parts = _PARTS_ON_CIRCUITS[:, None] if self._fabric.fallback_bandwidth_bps else np.ones((1, 1))
        began_s = STARTS[:, None, None] * shifts * (slot_s + self._fabric.reconfiguration_delay_s)
        if shifts <= self.switches:
            began_s = 0 * began_s
        clock_s = began_s
        for used, need_s, packets_s in rounds:
            done_s = self._done_s(clock_s, slot_s, used, parts * need_s, shifts).max(axis=3, keepdims=True)
            if packets_s < np.inf:
                done_s = np.maximum(done_s, clock_s + (1 - parts) * packets_s).min(axis=2, keepdims=True)
            clock_s = np.minimum(done_s, clock_s + packets_s)
        return (clock_s - began_s).mean(axis=(1, 2, 3))

    def _done_s(self, clock_s: Floats, slot_s: Floats, used: Ints, need_s: Floats, shifts: int) -> Floats:
        """When each of the `used` shifts has been up for `need_s`, from `clock_s` on."""
        switches = self.switches
        if shifts <= switches:  # every shift stays up, some of them on several switches
            return clock_s + need_s / np.bincount(np.arange(switches) % shifts)[used]
        # In slot t, switch w holds shift (t * switches + w) % shifts.
        period_s = slot_s + self._fabric.reconfiguration_delay_s
        slot = np.floor(clock_s / period_s)
        visit = np.ceil((slot * switches - used) / shifts)  # the shift's first visit that is not before this slot
        is_up = used + visit * shifts < (slot + 1) * switches
        gone_s = np.where(is_up, np.minimum(clock_s - slot * period_s, slot_s), 0.0)
        more_visits = np.ceil((gone_s + need_s) / slot_s * (1 - _ROUNDING)) - 1
        last_slot = np.floor((used + (visit + more_visits) * shifts) / switches)
        return last_slot * period_s + gone_s + need_s - more_visits * slot_s
