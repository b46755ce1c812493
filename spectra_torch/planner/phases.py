"""Where in a step the circuits change: the cheapest way through its rounds, at δ for each change."""

from collections.abc import Sequence

import numpy as np

from spectra_torch.arrays import Floats, Ints
from spectra_torch.scheduling.jit import kernel

# The choice of giving a round a schedule of its own. Every other choice is a set of circuits that stays up.
SCHEDULED = 0
_ANY = -1


def cheapest_choices(
    order: Sequence[int], times_s: Floats, entries_s: Floats, delay_s: float, ends: int | None = None
) -> list[int] | None:
    """The choice for each round, by dynamic programming.

    Args:
        order: Which of the distinct rounds each round is.
        times_s: [distinct rounds, choices]: a round's time once its first circuits are up, or infinity.
        entries_s: [distinct rounds]: what a round's own schedule costs to begin, unless it repeats the round before.
        delay_s: What it costs to begin any other choice.
        ends: The choice that the step must both begin and end with, so that it needs no change between steps.

    Returns:
        None if `ends` cannot be kept to.
    """
    kinds = np.array(order, np.int64)
    firsts = np.flatnonzero(np.diff(kinds, prepend=-1))
    counts = np.diff(firsts, append=len(kinds))
    times_s, entries_s = np.ascontiguousarray(times_s, np.float64), np.ascontiguousarray(entries_s, np.float64)
    by_run = _cheapest(kinds[firsts], counts, times_s, entries_s, float(delay_s), _ANY if ends is None else ends)
    return np.repeat(by_run, counts).tolist() if len(by_run) == len(counts) else None


@kernel
def _cheapest(kinds: Ints, counts: Ints, times_s: Floats, entries_s: Floats, delay_s: float, ends: int) -> Ints:
    """The choice for each run of like rounds, or no choices if there is no way."""
    choices = times_s.shape[1]
    total_s = np.zeros(choices)
    for choice in range(choices):
        if ends not in (_ANY, choice):
            total_s[choice] = np.inf
    came_from = np.empty((len(kinds), choices), np.int64)
    for run in range(len(kinds)):
        best = total_s.argmin()
        best_s = total_s[best]
        for choice in range(choices):
            came_from[run, choice] = choice
            changed_s = best_s + (entries_s[kinds[run]] if choice == SCHEDULED else delay_s)
            if run and (choice == SCHEDULED or changed_s < total_s[choice]):
                came_from[run, choice], total_s[choice] = best, changed_s
            total_s[choice] += counts[run] * times_s[kinds[run], choice]
    last = total_s.argmin() if ends == _ANY else ends
    by_run = np.empty(len(kinds) if total_s[last] < np.inf else 0, np.int64)
    for run in range(len(by_run) - 1, -1, -1):
        by_run[run] = last
        last = came_from[run, last]
    return by_run
