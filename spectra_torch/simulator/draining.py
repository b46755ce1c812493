"""How circuits empty the queues of one round."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from spectra_torch.arrays import Floats
from spectra_torch.demand.matrix import Demand
from spectra_torch.plan.format import PlanSlot

# What is left of a pair's demand, relative to it, when only rounding remains.
_ROUNDING = 1e-9


class _Queues:
    """Each circuit empties its pair's queue at the port's rate, alongside any other circuit of that pair."""

    def __init__(self, slots: Sequence[PlanSlot], demand: Demand, bytes_per_s: float) -> None:
        self.need_s = demand.bytes / bytes_per_s
        outputs = np.array([slot.permutation for slot in slots], dtype=float)  # None becomes NaN
        in_slot, sender = np.nonzero(~np.isnan(outputs))
        pair = sender * demand.n + outputs[in_slot, sender].astype(np.int64)
        queue = np.minimum(np.searchsorted(demand.pairs, pair), len(demand.pairs) - 1)
        is_wanted = demand.pairs[queue] == pair
        self._in_slot = in_slot[is_wanted]
        self._queue = queue[is_wanted]
        self._start_s = np.array([slot.start_s for slot in slots])
        durations_s = np.array([slot.duration_s for slot in slots])
        self._duration_s = np.where(np.isinf(durations_s), self.need_s.max(), durations_s)
        self.events_s = np.unique(np.concatenate([self._start_s, self._start_s + self._duration_s]))

    def served_s(self, time_s: float) -> Floats:
        """For each queue, the circuit time that it has had by then."""
        is_over = time_s >= self._start_s + self._duration_s
        up_for_s = np.where(is_over, self._duration_s, np.maximum(time_s - self._start_s, 0))
        return np.bincount(self._queue, up_for_s[self._in_slot], minlength=len(self.need_s)).astype(np.float64)

    def waiting(self, time_s: float) -> np.ndarray:
        return self.served_s(time_s) < self.need_s * (1 - _ROUNDING)

    def emptied_at_s(self, which: np.ndarray) -> float:
        """When the last of these queues, which all do empty, has emptied."""
        # Find the two events between which that is. No rate changes between them.
        before, after = 0, len(self.events_s) - 1
        while after - before > 1:
            middle = (before + after) // 2
            if (self.waiting(self.events_s[middle]) & which).any():
                before = middle
            else:
                after = middle
        earlier_s, later_s = self.events_s[before], self.events_s[after]
        last = self.waiting(earlier_s) & which
        had_s = self.served_s(earlier_s)[last]
        share = ((self.need_s[last] - had_s) / (self.served_s(later_s)[last] - had_s)).max(initial=0.0)
        return float(earlier_s + min(share, 1.0) * (later_s - earlier_s))


def drain(slots: Sequence[PlanSlot], demand: Demand, bytes_per_s: float) -> tuple[float, Demand]:
    """When the slots have done what they can, and the bytes that are left then.

    Slots that end are waited out if any bytes are left. Slots with an infinite duration are not.
    """
    if not slots or not demand:
        return 0.0, demand
    queues = _Queues(slots, demand, bytes_per_s)
    end_s = float(queues.events_s[-1])
    stranded = queues.waiting(end_s)
    if stranded.all() and any(slot.duration_s == np.inf for slot in slots):
        return 0.0, demand
    if not stranded.any() or any(slot.duration_s == np.inf for slot in slots):
        end_s = queues.emptied_at_s(~stranded)
    left = np.where(stranded, demand.bytes - queues.served_s(end_s) * bytes_per_s, 0.0)
    return end_s, Demand.on(demand.n, demand.pairs, left)


def drain_beside_packets(
    slots: Sequence[PlanSlot], demand: Demand, bytes_per_s: float, packet_bytes_per_s: float
) -> tuple[float, Demand]:
    """The same, if a packet network serves the queues too: when they are empty, and the bytes that it took."""
    alone_s = demand.heaviest_line / packet_bytes_per_s
    if not slots or not demand:
        return alone_s, demand
    queues = _Queues(slots, demand, bytes_per_s)

    def on_packets(time_s: float) -> Demand:
        return Demand.on(demand.n, demand.pairs, np.maximum(demand.bytes - queues.served_s(time_s) * bytes_per_s, 0))

    def excess_bytes(time_s: float) -> float:
        return on_packets(time_s).heaviest_line - time_s * packet_bytes_per_s

    end_s = alone_s if excess_bytes(alone_s) >= 0 else brentq(excess_bytes, 0, alone_s, xtol=1e-300, rtol=1e-13)
    return end_s, on_packets(end_s)
