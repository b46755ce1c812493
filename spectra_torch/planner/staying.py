"""Whether to change circuits between steps. The gain comes a little in every step, and the dark time all at once."""

from collections.abc import Callable, Sequence

import numpy as np

from spectra_torch.planner.ahead.forecast import Forecast
from spectra_torch.planner.drafts import Draft

# The first plans, one of them made from a step with start-up traffic, replace circuits that were put up blind. Their
# gain is counted over this many steps: few jobs are shorter, and a gain that needs more is too small to matter.
_FIRST_PLANS = 2
_FIRST_STEPS_TO_REPAY = 100
# Circuits fitted to a forecast are partly fitted to its errors. So a gain counts only above this share of the time, and
# above this part of the forecast's own relative error. Less would let noise move mirrors; more would leave gains lying.
_SMALLEST_GAIN = 0.01
_GAIN_FROM_NOISE = 0.25
# Times this close are the same but for rounding.
_TIE = 1e-9


def least(drafts: Sequence[Draft], cost: Callable[[Draft], float]) -> Draft:
    """The first of those that cost least."""
    lowest = min(map(cost, drafts))
    return next(draft for draft in drafts if cost(draft) <= lowest * (1 + _TIE))


def _relative_error(forecast: Forecast) -> float:
    distinct = set(forecast.rounds)
    errors = [np.mean([np.abs(error.bytes).sum() for error in each.errors]) for each in distinct if each.errors]
    return float(sum(sorted(errors)) / sum(sorted(each.demand.total for each in distinct)))


class StayingPut:
    """Call `choose` for each step.

    A gain is expected to last as long again as it has lasted so far. So circuits change once what has been forgone
    adds up to δ, which never costs more than twice what knowing the future would.
    """

    def __init__(self, delay_s: float) -> None:
        self._delay_s = delay_s
        self._plans = 0
        self._forgone_s = 0.0

    def choose(self, drafts: Sequence[Draft], forecast: Forecast) -> Draft:
        self._plans += 1
        best = least(drafts, lambda draft: draft.steady_s)
        staying = [draft for draft in drafts if not draft.changes_now]
        # A draft that changes before every step has paid for that in its own time.
        if staying and best.changes_now and not best.changes_again:
            stay = least(staying, lambda draft: draft.steady_s)
            gain_s = stay.steady_s - best.steady_s
            if gain_s <= stay.steady_s * max(_SMALLEST_GAIN, _GAIN_FROM_NOISE * min(_relative_error(forecast), 1)):
                best = stay
            else:
                self._forgone_s += gain_s
                expected_s = gain_s * _FIRST_STEPS_TO_REPAY if self._plans <= _FIRST_PLANS else self._forgone_s
                if expected_s < self._delay_s:
                    return stay
        self._forgone_s = 0.0
        return best
