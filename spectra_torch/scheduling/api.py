"""The public scheduling functions. Input is checked here, once."""

import math
from numbers import Integral, Real

from numpy.typing import ArrayLike

from spectra_torch.errors import InputError, suggest
from spectra_torch.scheduling import paper
from spectra_torch.scheduling.bounds import paper_bound
from spectra_torch.scheduling.demand import checked_demand
from spectra_torch.scheduling.model import Floats, Schedule, to_schedule

MAX_SWITCHES = 1024


def _spectra(demand: Floats, switches: int, delay: float) -> Schedule:
    durations, permutations = paper.decompose(demand)
    return to_schedule(paper.equalize(paper.assign(durations, switches, delay), delay), permutations, delay)


_METHODS = {"auto": _spectra, "spectra": _spectra}


def _checked(demand: ArrayLike, switches: int, delay: float) -> tuple[Floats, int, float]:
    if isinstance(switches, bool) or not isinstance(switches, Integral) or not 1 <= switches <= MAX_SWITCHES:
        raise InputError(f"switches must be a whole number from 1 to {MAX_SWITCHES}, not {switches!r}")
    if not isinstance(delay, Real) or not math.isfinite(delay) or delay < 0:
        raise InputError(f"delay must be a finite number that is not negative, not {delay!r}")
    return checked_demand(demand), int(switches), float(delay)


def schedule(demand: ArrayLike, switches: int = 4, delay: float = 0.01, method: str = "auto") -> Schedule:
    """Cover `demand` (n x n, row = sender, in the time unit of `delay`) on parallel switches."""
    if method not in _METHODS:
        raise InputError(f"unknown method {method!r}: {suggest(str(method), _METHODS)}")
    return _METHODS[method](*_checked(demand, switches, delay))


def lower_bound(demand: ArrayLike, switches: int = 4, delay: float = 0.01) -> float:
    """A makespan that no schedule of `demand` can beat."""
    return paper_bound(*_checked(demand, switches, delay))
