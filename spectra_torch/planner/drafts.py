"""Makes the drafts of a step's plan that are worth comparing.

Each round has a choice: a schedule of its own, or one of the settings that rounds can share. `cheapest_choices` finds
the cheapest way through the rounds at δ for each change, and a draft is such a list of choices laid out as phases.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from spectra_torch.arrays import Floats, Ints
from spectra_torch.demand.matrix import Demand
from spectra_torch.plan.format import Phase, Route
from spectra_torch.plan.timing import CircuitsUp, Timer, UntimedPhase, late_by_s, needs_change
from spectra_torch.planner.direct import RoundTable, Setting
from spectra_torch.planner.forecast import Expectation, Forecast, Start
from spectra_torch.planner.schedules import RoundScheduler
from spectra_torch.planner.sharing import Option, Sharing
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.slots import IDLE, Schedule, Slot

OWN_SCHEDULE = 0
_ANY = -1
PhaseFor = Callable[[Start, Expectation], UntimedPhase]
_Choices = tuple[int, ...]  # for each round: OWN_SCHEDULE, or the number of a shared option, from 1
# Where racks may relay, a held phase wins a tie: it needs no catch-up for what was not foreseen.
_HELD_WINS_BY = 1 + 1e-9
_TIE_BREAK = 1e-7
# Of the ways to end a step as it begins, this many are laid out.
_MOST_CYCLIC = 4
# The search prices every change at δ, though a change can cost less (a switch keeps its circuits) or more (it is
# repeated before the next step). So it is run again at these multiples of δ, and each result is timed in earnest.
_CHANGE_PRICES = (0.5, 1.5, 2.5, 5, 1e6)
# A sum on direct circuits follows its forecast freely, unless δ is more than this share of its time.
_SLOW_FROM = 0.05


@dataclass(frozen=True)
class Draft:
    """One way to carry a step. Its times serve only to choose among such, and are estimates until it is rehearsed."""

    phases: tuple[Phase, ...]
    up_after: CircuitsUp
    changes_now: bool  # before the step, from the circuits that are up
    changes_again: bool  # before the step, if it followed itself
    change_s: float  # what such a change costs
    steady_s: float  # its time when it is played step after step

    @property
    def duration_s(self) -> float:
        return self.steady_s - (self.change_s if self.changes_again else 0.0)

    @property
    def now_s(self) -> float:
        """Returns its time in this step, which pays for a change if it needs one after the last or after itself."""
        return self.steady_s + (self.change_s if self.changes_now and not self.changes_again else 0.0)

    @property
    def steady_from(self) -> CircuitsUp:
        """Returns the circuits that it finds when it is played step after step."""
        if self.changes_again:
            return self.up_after
        first = self.phases[0].switches
        return tuple(slots[0].permutation if slots else up for slots, up in zip(first, self.up_after))


class _Part(NamedTuple):
    first_round: int
    untimed: UntimedPhase
    routes: tuple[Route, ...] | None = None


class Drafter:
    """Makes the drafts of one step. With no `sharing`, every round gets a schedule of its own."""

    def __init__(
        self,
        forecast: Forecast,
        up: CircuitsUp,
        working: Sequence[int],
        sharing: Sharing | None,
        scheduler: RoundScheduler,
        phase_for: PhaseFor,
    ) -> None:
        self._forecast = forecast
        self._up = up
        self._sharing = sharing
        self._phase_for = phase_for
        self._fabric = scheduler.fabric
        self._delay_s = scheduler.fabric.reconfiguration_delay_s
        numbers: dict[Expectation, int] = {}
        self._order = [numbers.setdefault(expectation, len(numbers)) for expectation in forecast.rounds]
        self._distinct = list(numbers)
        self._scheduled: dict[int, UntimedPhase] = {}
        self._shared: dict[tuple[int, float], UntimedPhase] = {}

        demands = [expectation.demand for expectation in self._distinct]
        self._step = RoundTable(demands)
        self._timer = Timer(self._step.n, working)
        self._up_now = _as_setting(up, working, self._step.n)
        rounds = [expectation.demand for expectation in forecast.rounds]
        self._options = sharing.options(rounds, self._step, self._up_now) if sharing else []
        # Until a round has been scheduled, its floor stands in for its time. One that loses even so is never scheduled.
        # No choice is faster than the cards, so circuits never change to reach a rate that those cannot send.
        self._least_s = np.array([expectation.least_s for expectation in self._distinct])
        floors_s = [scheduler.scheduled_floor_s(demand, len(working)) for demand in demands]
        self._floors_s = np.maximum(floors_s, self._least_s)
        self._times_s = np.column_stack([self._floors_s, *map(self._with_cards, self._options)])
        self._capacity_bytes_per_s = self._fabric.capacity_bps(len(working)) / 8
        self._entries_s = np.array([scheduler.entry_floor_s(demand, len(working)) for demand in demands])

    def _with_cards(self, option: Option) -> Floats:
        """Returns each round's time on the option. Where the cards set that, the faster circuits still win a tie."""
        is_card_bound = option.times_s < self._least_s
        return np.where(is_card_bound, self._least_s + _TIE_BREAK * option.times_s, option.times_s)

    def drafts(self) -> list[Draft]:
        """Returns the drafts, in order of preference for a tie."""
        if self._sharing and self._sharing.always_holds and (held := self._held_throughout()):
            return held
        unshared = (OWN_SCHEDULE,) * len(self._order)
        found = self._found_by_search(unshared)
        drafts = list(found.values())
        # The search does not see when one schedule ends on the circuits that the next begins with. So a schedule for
        # every round is tried too, unless its floor rules it out.
        if unshared in found or self._unshared_floor_s() > drafts[0].duration_s + drafts[0].change_s:
            return drafts
        apart = self._lay_out(unshared, self._up)
        # It wins a tie, unless it owes its time to circuits that earlier steps shared and left up.
        from_nothing = self._lay_out(unshared, (None,) * len(self._up))
        if self._fabric.is_direct and from_nothing.duration_s <= apart.duration_s:
            return [apart, *drafts]
        return [*drafts, apart]

    def _found_by_search(self, unshared: _Choices) -> dict[_Choices, Draft]:
        """Returns the drafts that the search finds, by their choices. The first is the one that it takes for best."""
        # The paper's case: one sum, on direct circuits alone, gets the schedule that was asked for.
        is_plain = len(self._order) == 1 and self._fabric.is_direct and not self._least_s.any()
        cheapest = unshared if is_plain else self._search(None) or unshared
        if self._refit(cheapest):
            cheapest = self._search(None) or cheapest
        found = {cheapest: self._lay_out(cheapest, self._up)}
        for choices in self._alternatives(found[cheapest], is_plain):
            if choices and choices not in found:
                found[choices] = self._lay_out(choices, self._up)
        return found

    def _unshared_floor_s(self) -> float:
        floor_s = sum(self._floors_s[kind] * count for kind, count in Counter(self._order).items())
        # Beside packets these floors are so low, and under cards so like every other time, that they rule nothing out.
        if self._fabric.fallback_bandwidth_bps or self._least_s.any():
            floor_s += self._entries_s[self._order[1:]].sum()
        return floor_s

    def _held_throughout(self) -> list[Draft]:
        """Returns a draft for each held option that can carry the whole step as one phase."""
        return [
            self._lay_out([choice] * len(self._order), self._up)
            for choice, option in enumerate(self._options, 1)
            if option.is_held and np.isfinite(option.times_s).all()
        ]

    def _alternatives(self, first: Draft, is_plain: bool) -> Iterator[_Choices | None]:
        """Yields the search's choices at other prices of a change, and with no change between steps."""
        if not is_plain and np.isfinite(self._times_s[:, 1:]).any():
            yield from (self._search(None, price) for price in _CHANGE_PRICES)
        # Ending as the step begins may be worth a slower step.
        pays_for_change = first.change_s > 0 and (first.changes_now or first.changes_again)
        cyclic = {ends: self._search(ends) for ends in range(1, len(self._options) + 1)} if pays_for_change else {}
        cheapest = sorted(filter(None, cyclic.values()), key=self._estimate_s)[:_MOST_CYCLIC]
        for ends, option in enumerate(self._options, 1):
            stays_put = first.changes_now and option.circuits == self._up_now and (self._is_slow(first) or not is_plain)
            if stays_put or cyclic.get(ends) in cheapest:
                yield cyclic.get(ends) or self._search(ends)

    def _estimate_s(self, choices: _Choices) -> float:
        """Returns the time of these choices at δ for each change, as the search sees it."""
        chosen = np.array(choices)
        changes = (np.diff(chosen) != 0) | (chosen[1:] == OWN_SCHEDULE)
        return float(self._times_s[self._order, chosen].sum() + self._delay_s * changes.sum())

    def _is_slow(self, draft: Draft) -> bool:
        return self._delay_s > _SLOW_FROM * draft.duration_s

    def _search(self, ends: int | None, price: float = 1.0) -> _Choices | None:
        """Returns the cheapest choices, or None. A round that is chosen on its floor is scheduled, and judged again."""
        preferred = np.array([False, *(option.is_held for option in self._options)])
        handicap = np.where(preferred | ~preferred.any(), 1.0, _HELD_WINS_BY)
        while choices := cheapest_choices(
            self._order, self._times_s * handicap, price * self._entries_s, price * self._delay_s, ends
        ):
            own = {kind for kind, choice in zip(self._order, choices) if choice == OWN_SCHEDULE}
            guessed = own.difference(self._scheduled)
            if not guessed:
                return tuple(choices)
            for kind in sorted(guessed):
                self._schedule(kind)
        return None

    def _refit(self, choices: Sequence[int]) -> bool:
        """Fits the routes to the rounds that they were chosen for, and returns whether any changed."""
        changed = False
        for choice in sorted(set(choices) - {OWN_SCHEDULE}):
            assert self._sharing
            counts = Counter(self._demands([position for position, own in enumerate(choices) if own == choice]))
            option = self._sharing.refitted(self._options[choice - 1], self._step, counts)
            changed |= option is not self._options[choice - 1]
            self._options[choice - 1] = option
            self._times_s[:, choice] = self._with_cards(option)
        return changed

    def _demands(self, positions: Sequence[int]) -> list[Demand]:
        return [self._forecast.rounds[position].demand for position in positions]

    def _schedule(self, kind: int) -> UntimedPhase:
        if kind not in self._scheduled:
            expected = self._distinct[kind]
            # Slots must outlast the cards, so where those are the slower, the round is scheduled as if it were larger.
            slowness = expected.least_s * self._capacity_bytes_per_s / expected.demand.heaviest_line
            start = self._forecast.starts[self._order.index(kind)]
            phase = self._phase_for(start, expected.scaled(slowness) if slowness > 1 else expected)
            self._scheduled[kind] = phase
            needed_s = phase.schedule.makespan - phase.spare_s
            self._times_s[kind, OWN_SCHEDULE] = max(needed_s - self._delay_s, phase.at_least_s)
            self._entries_s[kind] = max(needed_s, phase.at_least_s) - self._times_s[kind, OWN_SCHEDULE]
        return self._scheduled[kind]

    def _shared_part(self, choice: int, positions: Sequence[int]) -> _Part:
        option = self._options[choice - 1]
        duration_s = float(sum(self._times_s[self._order[position], choice] for position in positions))
        if (choice, duration_s) not in self._shared:
            slots = [
                (Slot(duration_s, each),) if option.is_held or max(each) != IDLE else () for each in option.circuits
            ]
            schedule = Schedule(tuple(slots), self._delay_s)
            self._shared[choice, duration_s] = UntimedPhase(
                schedule, duration_s, all_to_the_end=True, exactly=option.is_held
            )
        routes = option.routes(list(dict.fromkeys(self._demands(positions))))
        return _Part(positions[0], self._shared[choice, duration_s], routes)

    def _lay_out(self, choices: Sequence[int], up: CircuitsUp) -> Draft:
        parts: list[_Part] = []
        for choice, stretch in groupby(range(len(choices)), choices.__getitem__):
            if choice == OWN_SCHEDULE:
                parts += [_Part(position, self._schedule(self._order[position])) for position in stretch]
            else:
                parts.append(self._shared_part(choice, list(stretch)))
        timed, after = self._timer.time([part.untimed for part in parts], up)
        starts = self._forecast.starts
        phases = tuple(Phase(switches, starts[part.first_round], part.routes) for switches, part in zip(timed, parts))
        duration_s = sum(phase.duration_s - part.untimed.spare_s for phase, part in zip(phases, parts))
        (again,), _ = self._timer.time([parts[0].untimed], after)
        changes_again = needs_change(again, after)
        change_s = late_by_s(self._delay_s, duration_s, self._forecast.step_s)
        return Draft(
            phases=phases,
            up_after=after,
            changes_now=needs_change(timed[0], self._up),
            changes_again=changes_again,
            change_s=change_s,
            steady_s=duration_s + (change_s if changes_again else 0.0),
        )


def _as_setting(up: CircuitsUp, working: Sequence[int], n: int) -> Setting:
    permutations = (up[switch] or (None,) * n for switch in working)
    return tuple(tuple(IDLE if output is None else output for output in each) for each in permutations)


def cheapest_choices(
    order: Sequence[int], times_s: Floats, entries_s: Floats, delay_s: float, ends: int | None = None
) -> list[int] | None:
    """Returns the cheapest choice for each round, by dynamic programming.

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
    """Returns the choice for each run of like rounds, or no choices if there is no way."""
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
            changed_s = best_s + (entries_s[kinds[run]] if choice == OWN_SCHEDULE else delay_s)
            if run and (choice == OWN_SCHEDULE or changed_s < total_s[choice]):
                came_from[run, choice], total_s[choice] = best, changed_s
            total_s[choice] += counts[run] * times_s[kinds[run], choice]
    last = total_s.argmin() if ends == _ANY else ends
    by_run = np.empty(len(kinds) if total_s[last] < np.inf else 0, np.int64)
    for run in range(len(by_run) - 1, -1, -1):
        by_run[run] = last
        last = came_from[run, last]
    return by_run
