"""The ways to carry one step that are worth comparing, each laid out as phases."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from spectra_torch.demand.matrix import Demand
from spectra_torch.plan.format import Phase, Route
from spectra_torch.plan.timing import Held, Timer, Wanted, late_by_s, needs_change
from spectra_torch.planner.ahead.forecast import Expectation, Forecast, Start
from spectra_torch.planner.phases import SCHEDULED, cheapest_choices
from spectra_torch.planner.schedules import Scheduled, Schedules
from spectra_torch.planner.sharing.direct import Circuits, RoundTable
from spectra_torch.planner.sharing.options import Sharing
from spectra_torch.scheduling.slots import IDLE, Schedule, Slot

ScheduleFor = Callable[[Start, Expectation], Scheduled]
# Where racks may relay, a held phase wins a tie: it needs no catch-up for what was not foreseen.
_HELD_WINS_BY = 1 + 1e-9
# The search is run again as if a change cost this many δ. Each costs one more layout, and makes it rarer that a slower
# switch gets a faster plan.
_WARINESS = (0.5, 1.5, 2.5, 5, 1e6)
# A sum on direct circuits follows its forecast freely, unless δ is more than this share of its time.
_SLOW_FROM = 0.05


@dataclass(frozen=True)
class Draft:
    phases: tuple[Phase, ...]
    duration_s: float
    held_after: Held
    changes_now: bool  # before the step, from the circuits that are up
    changes_again: bool  # before the step, if it followed itself
    change_s: float  # what such a change costs

    @property
    def steady_s(self) -> float:
        """Its time, step after step."""
        return self.duration_s + (self.change_s if self.changes_again else 0.0)


class _Part(NamedTuple):
    first_round: int
    wanted: Wanted
    routes: tuple[Route, ...] | None = None


class Drafter:
    """For one step. With no `sharing`, every round gets a schedule of its own."""

    def __init__(
        self,
        forecast: Forecast,
        held: Held,
        working: Sequence[int],
        sharing: Sharing | None,
        schedules: Schedules,
        schedule_for: ScheduleFor,
    ) -> None:
        self._forecast = forecast
        self._held = held
        self._sharing = sharing
        self._schedule_for = schedule_for
        self._fabric = schedules.fabric
        self._delay_s = schedules.fabric.reconfiguration_delay_s
        self._timer = Timer(working)
        numbers: dict[Expectation, int] = {}
        self._order = [numbers.setdefault(expectation, len(numbers)) for expectation in forecast.rounds]
        self._distinct = list(numbers)
        self._scheduled: dict[int, Wanted] = {}
        self._shared: dict[tuple[int, float], Wanted] = {}

        demands = [expectation.demand for expectation in self._distinct]
        self._step = RoundTable(demands)
        self._up_now = _as_circuits(held, working, self._step.n)
        rounds = [expectation.demand for expectation in forecast.rounds]
        self._options = sharing.options(rounds, self._step, self._up_now) if sharing else []
        # Until a round has been scheduled, its floor stands in for its time. One that loses even so is never scheduled.
        self._floors_s = [schedules.scheduled_floor_s(demand, len(working)) for demand in demands]
        self._times_s = np.column_stack([self._floors_s, *(option.times_s for option in self._options)])
        self._entries_s = np.array([schedules.entry_floor_s(demand, len(working)) for demand in demands])

    def drafts(self) -> list[Draft]:
        """In order of preference, for a tie."""
        if self._sharing and self._sharing.always_holds and (held := self._held_throughout()):
            return held
        all_scheduled = [SCHEDULED] * len(self._order)
        # The paper's case: one sum, on direct circuits alone, gets the schedule that was asked for.
        is_plain = len(self._order) == 1 and self._fabric.is_direct
        cheapest = all_scheduled if is_plain else self._cheapest(None) or all_scheduled
        if self._refit(cheapest):
            cheapest = self._cheapest(None) or cheapest
        first = self._lay_out(cheapest)
        found = {tuple(cheapest): first}
        for choices in self._alternatives(first, is_plain):
            if choices and tuple(choices) not in found:
                found[tuple(choices)] = self._lay_out(choices)
        # The search does not see when one schedule ends on the circuits that the next begins with.
        floor_s = sum(self._floors_s[kind] * count for kind, count in Counter(self._order).items())
        if self._fabric.fallback_bandwidth_bps:  # these floors are so low that they alone would rule nothing out
            floor_s += self._entries_s[self._order[1:]].sum()
        if tuple(all_scheduled) in found or floor_s > first.duration_s + first.change_s:
            return list(found.values())
        apart = self._lay_out(all_scheduled)
        # Rounds share a phase only where that is faster: but not if they only tie by standing on shared circuits.
        alone = self._lay_out(all_scheduled, (None,) * len(self._held))
        if self._fabric.is_direct and alone.duration_s <= apart.duration_s:
            return [apart, *found.values()]
        return [*found.values(), apart]

    def _held_throughout(self) -> list[Draft]:
        return [
            self._lay_out([choice] * len(self._order))
            for choice, option in enumerate(self._options, 1)
            if option.is_held and np.isfinite(option.times_s).all()
        ]

    def _alternatives(self, first: Draft, is_plain: bool) -> Iterator[list[int] | None]:
        if not is_plain and np.isfinite(self._times_s[:, 1:]).any():
            # The search only estimates what changes cost, so choices with fewer of them may turn out faster.
            yield from (self._cheapest(None, wariness) for wariness in _WARINESS)
        # Ending as the step begins may be worth a slower step.
        pays_for_change = first.change_s > 0 and (first.changes_now or first.changes_again)
        for ends, option in enumerate(self._options, 1):
            stays_put = first.changes_now and option.circuits == self._up_now and (self._is_slow(first) or not is_plain)
            if pays_for_change or stays_put:
                yield self._cheapest(ends)

    def _is_slow(self, draft: Draft) -> bool:
        return self._delay_s > _SLOW_FROM * draft.duration_s

    def _cheapest(self, ends: int | None, wariness: float = 1.0) -> list[int] | None:
        preferred = np.array([False, *(option.is_held for option in self._options)])
        handicap = np.where(preferred | ~preferred.any(), 1.0, _HELD_WINS_BY)
        while choices := cheapest_choices(
            self._order, self._times_s * handicap, wariness * self._entries_s, wariness * self._delay_s, ends
        ):
            guessed = {kind for kind, choice in zip(self._order, choices) if choice == SCHEDULED}.difference(
                self._scheduled
            )
            if not guessed:
                return choices
            for kind in sorted(guessed):
                self._schedule(kind)
        return None

    def _refit(self, choices: Sequence[int]) -> bool:
        """Fits the routes to the rounds that they were chosen for. True if any changed."""
        changed = False
        for choice in sorted(set(choices) - {SCHEDULED}):
            assert self._sharing
            counts = Counter(self._demands([position for position, own in enumerate(choices) if own == choice]))
            option = self._sharing.refitted(self._options[choice - 1], self._step, counts)
            changed |= option is not self._options[choice - 1]
            self._options[choice - 1] = option
            self._times_s[:, choice] = option.times_s
        return changed

    def _demands(self, positions: Sequence[int]) -> list[Demand]:
        return [self._forecast.rounds[position].demand for position in positions]

    def _schedule(self, kind: int) -> Wanted:
        if kind not in self._scheduled:
            schedule, packets_s = self._schedule_for(
                self._forecast.starts[self._order.index(kind)], self._distinct[kind]
            )
            self._scheduled[kind] = Wanted(schedule, at_least_s=packets_s)
            self._times_s[kind, SCHEDULED] = max(schedule.makespan - self._delay_s, packets_s)
            self._entries_s[kind] = max(schedule.makespan, packets_s) - self._times_s[kind, SCHEDULED]
        return self._scheduled[kind]

    def _shared_part(self, choice: int, positions: Sequence[int]) -> _Part:
        option = self._options[choice - 1]
        duration_s = float(sum(self._times_s[self._order[position], choice] for position in positions))
        if (choice, duration_s) not in self._shared:
            slots = [
                (Slot(duration_s, each),) if option.is_held or max(each) != IDLE else () for each in option.circuits
            ]
            schedule = Schedule(tuple(slots), self._delay_s)
            self._shared[choice, duration_s] = Wanted(schedule, duration_s, all_to_the_end=True, exactly=option.is_held)
        routes = option.routes(list(dict.fromkeys(self._demands(positions))))
        return _Part(positions[0], self._shared[choice, duration_s], routes)

    def _lay_out(self, choices: Sequence[int], held_before: Held | None = None) -> Draft:
        parts: list[_Part] = []
        for choice, stretch in groupby(range(len(choices)), choices.__getitem__):
            if choice == SCHEDULED:
                parts += [_Part(position, self._schedule(self._order[position])) for position in stretch]
            else:
                parts.append(self._shared_part(choice, list(stretch)))
        n, held = self._step.n, held_before or self._held
        phases: list[Phase] = []
        for part in parts:
            switches, held = self._timer.place(part.wanted, held, n, early=not phases)
            phases.append(Phase(switches, self._forecast.starts[part.first_round], part.routes))
        duration_s = sum(phase.duration_s for phase in phases)
        again, _ = self._timer.place(parts[0].wanted, held, n, early=True)
        return Draft(
            phases=tuple(phases),
            duration_s=duration_s,
            held_after=held,
            changes_now=needs_change(phases[0].switches, self._held),
            changes_again=needs_change(again, held),
            change_s=late_by_s(self._delay_s, duration_s, self._forecast.step_s),
        )


def _as_circuits(held: Held, working: Sequence[int], n: int) -> Circuits:
    permutations = (held[switch] or (None,) * n for switch in working)
    return tuple(tuple(IDLE if output is None else output for output in each) for each in permutations)
