"""The blind round-robin that plans are compared with: every cyclic shift in turn, for ever, in slots of one length.

It never sees who talks to whom. Its one setting, the slot's length, is the one that suited an earlier step best.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from spectra_torch.config.schema import Fabric
from spectra_torch.planning.planner import BLIND_SLOT_IN_DELAYS
from spectra_torch.scheduling.model import Floats, Ints
from spectra_torch.traffic.rounds import Rounds
from spectra_torch.traffic.sparse import Demand

# The lengths to choose from, in δ: steps of √2, from about δ/64, where a turn is nearly all dark, to 18,000 δ, where
# the dark no longer counts. Finer steps would cost time in proportion.
_LENGTHS = BLIND_SLOT_IN_DELAYS * 2 ** (np.arange(-18, 23) / 2)
_USUAL_LENGTH = 18  # the index of BLIND_SLOT_IN_DELAYS itself
_SHORTEST_DELAY_S = 1e-9  # stands in for δ = 0 in sizing the slots
# It does not wait for a step to begin, so the time is a mean over these points in its turn. By the golden ratio, they
# fall in step with no number of slots.
_STARTS = (0.5 + np.arange(8) * 0.6180339887) % 1
_ROUNDING = 1e-9


class RoundRobin:
    """Call `time_s` with each step, in order."""

    def __init__(self, fabric: Fabric, lead: int) -> None:
        self._fabric = fabric
        self._slots_s = _LENGTHS * max(fabric.reconfiguration_delay_s, _SHORTEST_DELAY_S)
        self._chosen = deque([_USUAL_LENGTH] * lead, maxlen=lead)

    def time_s(self, rounds: Rounds) -> float:
        needs = {demand: self._needs_s(demand) for demand in rounds.counts}
        times_s = self._times_s([needs[each.demand] for each in rounds.rounds], rounds.n - 1)
        chosen = self._chosen[0]
        self._chosen.append(int(times_s.argmin()) if rounds.rounds else self._chosen[-1])
        return float(times_s[chosen])

    def _needs_s(self, demand: Demand) -> tuple[Ints, Floats]:
        """The shifts that a round uses, counted from 0, and how long each must be up for its largest pair."""
        largest = np.zeros(demand.n - 1)
        np.maximum.at(largest, (demand.receivers - demand.senders) % demand.n - 1, demand.bytes)
        shifts = np.flatnonzero(largest)
        return shifts, largest[shifts] * 8 / self._fabric.port_bandwidth_bps

    def _times_s(self, rounds: Sequence[tuple[Ints, Floats]], shifts: int) -> Floats:
        """For each length of slot."""
        switches = self._fabric.switches
        if shifts <= switches:  # every shift stays up, some of them on several switches
            copies = np.bincount(np.arange(switches) % max(shifts, 1))
            return np.full(len(self._slots_s), sum(float((need_s / copies[used]).max()) for used, need_s in rounds))
        # Axes: length of slot, start, shift. In slot t, switch w holds shift (t * switches + w) % shifts.
        slot_s = self._slots_s[:, None, None]
        period_s = slot_s + self._fabric.reconfiguration_delay_s
        began_s = _STARTS[None, :, None] * shifts * period_s
        clock_s = began_s
        for used, need_s in rounds:
            slot = np.floor(clock_s / period_s)
            visit = np.ceil((slot * switches - used) / shifts)  # the shift's first visit that is not before this slot
            is_up = used + visit * shifts < (slot + 1) * switches
            gone_s = np.where(is_up, np.minimum(clock_s - slot * period_s, slot_s), 0.0)
            more_visits = np.ceil((gone_s + need_s) / slot_s * (1 - _ROUNDING)) - 1
            last_slot = np.floor((used + (visit + more_visits) * shifts) / switches)
            clock_s = (last_slot * period_s + gone_s + need_s - more_visits * slot_s).max(axis=2, keepdims=True)
        return (clock_s - began_s).mean(axis=(1, 2))
