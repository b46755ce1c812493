"""Puts slots on switches, splitting as few as it can: each split costs another δ."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spectra_torch.arrays import Floats, Ints
from spectra_torch.scheduling.jit import kernel

# Each halves the error in the makespan for one more fill. 7 or 28 moved makespans by under 0.01%.
_BISECTIONS = 14
# A try costs about the square of the number of slots, so many slots get fewer tries than were asked for.
# Halving or doubling this limit on their work moved makespans by 0.02% at most.
_MOST_WORK = 40_000
# A try is bisected only if it beats the best by this share, so most tries cost one fill. Halving or doubling it
# moved makespans by under 0.01%.
_LEAST_GAIN = 2e-4
# A random try passes over one slot in this many: more variety, but further from longest first.
# One in 2 gained up to 0.16% of makespan, and one in 8 cost up to 0.02%.
_PASS_OVER_ONE_IN = 4
# Trades to fill up each switch, each a scan of all pairs of slots. 1 or 6 moved makespans by 0.03% at most.
_MOST_TRADES = 3
# Makespans within this share of each other differ only in their last bits, and count as equal. Not tuned.
SAME_MAKESPAN = 1e-12
# The first ceiling has that margin, and grows by this factor if it was too little. Not tuned.
_CEILING_GROWTH = 1.01
# The MINSTD random generator, which gives the same numbers everywhere, and Knuth's multiplier to spread its seeds.
_MODULUS = 2147483647
_MULTIPLIER = 48271
_SEED_SPREAD = 2654435761


class Packing(NamedTuple):
    """Pieces of slots on switches. A slot that is not split is one piece."""

    slots: Ints  # [pieces]: the slot that each is part of
    switch_of: Ints  # [pieces]
    durations: Floats  # [pieces]


def pack(durations: Floats, switches: int, delay: float, most_tries: int) -> Packing:
    """Packs slots of `durations` [k] in up to `most_tries` orders, and returns the packing that ends first."""
    order = np.argsort(-durations, kind="stable")
    tries = max(1, min(most_tries, _MOST_WORK // len(durations) ** 2))
    slots, switch_of, pieces = _pack(durations[order], switches, delay, tries)
    return Packing(order[slots], switch_of, pieces)


@kernel
def _pack(durations: Floats, switches: int, delay: float, tries: int) -> tuple[Ints, Ints, Floats]:
    """Returns a Packing's arrays for `durations` [k], longest first. Each try bisects for the least makespan."""
    size = len(durations) + switches  # each switch splits at most one slot
    best = Packing(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))
    trial = Packing(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))
    floor = 0.0
    for duration in durations:
        floor += (duration + delay) / switches
    # Wrapping around with a split at every end always fits in this.
    ceiling = (floor + delay * (switches - 1) / switches) * (1 + SAME_MAKESPAN)
    count = _fill(durations, switches, delay, ceiling, 0, best)
    while count < 0:  # unless rounding says otherwise
        ceiling *= _CEILING_GROWTH
        count = _fill(durations, switches, delay, ceiling, 0, best)
    for seed in range(tries):
        low = floor
        makespan = ceiling * (1 - _LEAST_GAIN)
        for _ in range(_BISECTIONS):
            found = _fill(durations, switches, delay, makespan, seed, trial)
            if found >= 0:
                count = found
                ceiling = makespan
                best, trial = trial, best
            elif makespan >= ceiling * (1 - _LEAST_GAIN):
                break  # this seed cannot beat the best
            else:
                low = makespan
            makespan = (low + ceiling) / 2
    return best.slots[:count], best.switch_of[:count], best.durations[:count]


@kernel
def _fill(durations: Floats, switches: int, delay: float, makespan: float, seed: int, packing: Packing) -> int:
    """Fills one switch after another up to `makespan`. Returns the number of pieces, or -1 if some are left.

    `durations` is [k], and the pieces are written to `packing`, whose arrays are [k + switches].
    Seed 0 takes whole slots longest first; any other passes over some at random.
    """
    k = len(durations)
    slots, switch_of, pieces = packing
    left = durations.copy()
    chosen = np.zeros(k, np.bool_)  # for the switch that is being filled
    count = 0
    state = seed * _SEED_SPREAD % _MODULUS
    for switch in range(switches):
        room = makespan
        for attempt in range(2):  # the second takes what the first passed over
            for slot in range(k):
                state = state * _MULTIPLIER % _MODULUS
                passed_over = attempt == 0 and state % _PASS_OVER_ONE_IN == 1
                if left[slot] > 0 and not chosen[slot] and not passed_over and left[slot] + delay <= room:
                    chosen[slot] = True
                    room -= left[slot] + delay
        room = _swap_to_fill(left, chosen, room)
        for slot in range(k):
            if chosen[slot]:
                slots[count] = slot
                switch_of[count] = switch
                pieces[count] = left[slot]
                left[slot] = 0.0
                chosen[slot] = False
                count += 1
        longest = 0
        for slot in range(k):
            if left[slot] > left[longest]:
                longest = slot
        if left[longest] == 0:
            return count
        if room > delay:  # a piece of the longest slot takes up the rest
            slots[count] = longest
            switch_of[count] = switch
            pieces[count] = min(room - delay, left[longest])
            left[longest] -= pieces[count]
            count += 1
    return -1


@kernel
def _swap_to_fill(left: Floats, chosen: NDArray[np.bool_], room: float) -> float:
    """Trades `chosen` [k] slots for ones with more `left` [k] while they fit. Returns the room that remains."""
    for _ in range(_MOST_TRADES):
        gain, leaving, entering = 0.0, -1, -1
        for inside in range(len(left)):
            if chosen[inside]:
                for outside in range(len(left)):
                    if gain < left[outside] - left[inside] <= room and not chosen[outside]:
                        gain = left[outside] - left[inside]
                        leaving, entering = inside, outside
        if leaving < 0:
            break
        chosen[leaving] = False
        chosen[entering] = True
        room -= gain
    return room
