"""Puts slots on switches, splitting as few as it can: each split costs another δ."""

import numpy as np

from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.model import Floats, Ints

_BISECTIONS = 14


def pack(durations: Floats, switches: int, delay: float, most_tries: int = 24) -> tuple[Ints, Ints, Floats]:
    """For each piece of a slot: the slot, its switch and its duration."""
    order = np.argsort(-durations, kind="stable")
    # An attempt costs about the square of the number of slots.
    tries = max(1, min(most_tries, 40_000 // len(durations) ** 2))
    slots, switch_of, pieces = _pack(durations[order], switches, delay, tries)
    return order[slots], switch_of, pieces


@kernel
def _pack(durations: Floats, switches: int, delay: float, tries: int) -> tuple[Ints, Ints, Floats]:
    size = len(durations) + switches
    best = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    trial = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    floor = 0.0
    for duration in durations:
        floor += (duration + delay) / switches
    # Wrapping around with a split at every end always fits in this.
    ceiling = (floor + delay * (switches - 1) / switches) * (1 + 1e-12)
    count = _fill(durations, switches, delay, ceiling, 0, best[0], best[1], best[2])
    while count < 0:  # unless rounding says otherwise
        ceiling *= 1.01
        count = _fill(durations, switches, delay, ceiling, 0, best[0], best[1], best[2])
    for seed in range(tries):
        low, makespan = floor, ceiling * (1 - 2e-4)
        for _ in range(_BISECTIONS):
            found = _fill(durations, switches, delay, makespan, seed, trial[0], trial[1], trial[2])
            if found >= 0:
                count, ceiling, best, trial = found, makespan, trial, best
            elif makespan >= ceiling * (1 - 2e-4):
                break  # this seed cannot beat the best
            else:
                low = makespan
            makespan = (low + ceiling) / 2
    return best[0][:count], best[1][:count], best[2][:count]


@kernel
def _fill(
    durations: Floats,
    switches: int,
    delay: float,
    makespan: float,
    seed: int,
    slots: Ints,
    switch_of: Ints,
    pieces: Floats,
) -> int:
    """Fills one switch after another up to `makespan`. Returns the number of pieces, or -1 if some are left.

    Seed 0 takes whole slots longest first; any other passes over some at random.
    """
    k = len(durations)
    left, chosen = durations.copy(), np.zeros(k, np.int64)
    count, state = 0, seed * 2654435761 % 2147483647
    for switch in range(switches):
        room = makespan
        for attempt in range(2):
            for slot in range(k):
                state = state * 48271 % 2147483647
                passed_over = attempt == 0 and state % 4 == 1
                if left[slot] > 0 and not chosen[slot] and not passed_over and left[slot] + delay <= room:
                    chosen[slot] = 1
                    room -= left[slot] + delay
        room = _swap_to_fill(left, chosen, room)
        for slot in range(k):
            if chosen[slot]:
                slots[count], switch_of[count], pieces[count] = slot, switch, left[slot]
                left[slot], chosen[slot] = 0.0, 0
                count += 1
        longest = 0
        for slot in range(k):
            longest = slot if left[slot] > left[longest] else longest
        if left[longest] == 0:
            return count
        if room > delay:
            slots[count], switch_of[count], pieces[count] = longest, switch, min(room - delay, left[longest])
            left[longest] -= pieces[count]
            count += 1
    return -1


@kernel
def _swap_to_fill(left: Floats, chosen: Ints, room: float) -> float:
    """Trades chosen slots for longer ones while they fit. Returns the room that remains."""
    for _ in range(3):
        gain, leaving, entering = 0.0, -1, -1
        for inside in range(len(left)):
            if chosen[inside]:
                for outside in range(len(left)):
                    if gain < left[outside] - left[inside] <= room and not chosen[outside]:
                        gain, leaving, entering = left[outside] - left[inside], inside, outside
        if leaving < 0:
            break
        chosen[leaving], chosen[entering] = 0, 1
        room -= gain
    return room
