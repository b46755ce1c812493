"""Where in a step the circuits change: the cheapest way through its rounds, at δ for each change."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from spectra_torch.scheduling.model import Floats

# The choice of giving a round a schedule of its own. Every other choice is a set of circuits that stays up.
SCHEDULED = 0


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
    runs = [(kind, len(list(alike))) for kind, alike in groupby(order)]
    choices = np.arange(times_s.shape[1])
    total_s = np.zeros(len(choices)) if ends is None else np.where(choices == ends, 0.0, np.inf)
    came_from = []
    for position, (kind, count) in enumerate(runs):
        if position:
            best = int(total_s.argmin())
            changed_s = total_s[best] + np.where(choices == SCHEDULED, entries_s[kind], delay_s)
            stays = total_s <= changed_s
            stays[SCHEDULED] = False
            came_from.append(np.where(stays, choices, best))
            total_s = np.where(stays, total_s, changed_s)
        total_s = total_s + count * times_s[kind]
    choice = int(total_s.argmin()) if ends is None else ends
    if total_s[choice] == np.inf:
        return None
    backwards = [choice]
    for earlier in reversed(came_from):
        backwards.append(int(earlier[backwards[-1]]))
    return [choice for choice, (_, count) in zip(reversed(backwards), runs) for _ in range(count)]
