"""The ways to carry one step that are worth comparing, each laid out as phases."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from spectra_torch.planning.forecast import Expectation, Forecast, Start
from spectra_torch.planning.phases import SCHEDULED, cheapest_choices
from spectra_torch.planning.plan import Phase, PlanSlot, Switches
from spectra_torch.planning.schedules import Schedules
from spectra_torch.planning.standing import Circuits, RoundTable
from spectra_torch.planning.timing import Held, Timer, late_by_s, needs_change
from spectra_torch.scheduling.model import IDLE, Schedule, Slot

ScheduleFor = Callable[[Start, Expectation], Schedule]


@dataclass(frozen=True)
class Draft:
    phases: tuple[Phase, ...]
    duration_s: float
    held_after: Held
    late_s: float  # what the change before the step costs, from the circuits that are up now
    late_again_s: float  # and what it would cost if this step followed itself


class Drafter:
    """For one step. `standing` are sets of circuits that rounds may share."""

    def __init__(
        self,
        forecast: Forecast,
        held: Held,
        working: Sequence[int],
        standing: Sequence[Circuits],
        schedules: Schedules,
        schedule_for: ScheduleFor,
    ) -> None:
        self._forecast = forecast
        self._held = held
        self._standing = standing
        self._schedule_for = schedule_for
        self._delay_s = schedules.fabric.reconfiguration_delay_s
        self._timer = Timer(working)
        numbers: dict[Expectation, int] = {}
        self._order = [numbers.setdefault(expectation, len(numbers)) for expectation in forecast.rounds]
        self._distinct = list(numbers)
        self._scheduled: dict[int, Schedule] = {}
        self._shared: dict[tuple[int, float], Schedule] = {}

        demands = [expectation.demand for expectation in self._distinct]
        # Until a round has been scheduled, its bound stands in for its time. One that loses even so is never scheduled.
        self._bounds_s = [schedules.bound_s(demand, len(working)) for demand in demands]
        table = RoundTable(demands)
        seconds_a_byte = 8 / schedules.fabric.port_bandwidth_bps
        shared_s = [table.direct_bytes(circuits) * seconds_a_byte for circuits in standing]
        self._times_s = np.column_stack([self._bounds_s, *shared_s])

    def drafts(self) -> list[Draft]:
        """In order of preference, for a tie: rounds share a phase only where that is faster."""
        all_scheduled = [SCHEDULED] * len(self._order)
        cheapest = (self._cheapest(None) if self._standing else None) or all_scheduled
        found = {tuple(cheapest): self._lay_out(cheapest)}
        first = found[tuple(cheapest)]
        if first.late_s or first.late_again_s:
            # Ending as the step begins may be worth a slower step.
            for ends in range(1, 1 + len(self._standing)):
                choices = self._cheapest(ends)
                if choices and tuple(choices) not in found:
                    found[tuple(choices)] = self._lay_out(choices)
        # The search does not see when one schedule ends on the circuits that the next begins with.
        floor_s = sum(self._bounds_s[kind] * count for kind, count in Counter(self._order).items())
        if cheapest != all_scheduled and floor_s <= first.duration_s + max(first.late_s, first.late_again_s):
            apart = self._lay_out(all_scheduled)
            # It wins a tie, unless it only ties by standing on circuits that were put up for sharing.
            alone = self._lay_out(all_scheduled, (None,) * len(self._held))
            return [apart, *found.values()] if alone.duration_s <= apart.duration_s else [*found.values(), apart]
        return list(found.values())

    def _cheapest(self, ends: int | None) -> list[int] | None:
        while choices := cheapest_choices(self._order, self._times_s, self._delay_s, ends):
            guessed = [
                position
                for position, (kind, choice) in enumerate(zip(self._order, choices))
                if choice == SCHEDULED and kind not in self._scheduled
            ]
            if not guessed:
                return choices
            for position in guessed:
                self._schedule(position)
        return None

    def _schedule(self, position: int) -> Schedule:
        kind = self._order[position]
        if kind not in self._scheduled:
            start = self._forecast.starts[self._order.index(kind)]
            made = self._scheduled[kind] = self._schedule_for(start, self._distinct[kind])
            self._times_s[kind, SCHEDULED] = made.makespan - self._delay_s
        return self._scheduled[kind]

    def _sharing(self, choice: int, positions: Sequence[int]) -> Schedule:
        duration_s = float(sum(self._times_s[self._order[position], choice] for position in positions))
        if (choice, duration_s) not in self._shared:
            slots = [(Slot(duration_s, each),) if max(each) != IDLE else () for each in self._standing[choice - 1]]
            self._shared[choice, duration_s] = Schedule(tuple(slots), self._delay_s)
        return self._shared[choice, duration_s]

    def _lay_out(self, choices: Sequence[int], held_before: Held | None = None) -> Draft:
        parts: list[tuple[int, Schedule, bool]] = []  # a phase's first round, its schedule, and whether it is shared
        for choice, stretch in groupby(range(len(choices)), choices.__getitem__):
            positions = list(stretch)
            if choice == SCHEDULED:
                parts += [(position, self._schedule(position), False) for position in positions]
            else:
                parts.append((positions[0], self._sharing(choice, positions), True))
        held = held_before or self._held
        phases: list[Phase] = []
        for position, schedule, is_shared in parts:
            switches, held = self._timer.place(schedule, held, early=not phases)
            phases.append(Phase(_up_to_the_end(switches) if is_shared else switches, self._forecast.starts[position]))
        duration_s = sum(phase.duration_s for phase in phases)
        late_s = late_by_s(self._delay_s, duration_s, self._forecast.step_s)
        _, first_schedule, _ = parts[0]
        again, _ = self._timer.place(first_schedule, held, early=True)
        return Draft(
            phases=tuple(phases),
            duration_s=duration_s,
            held_after=held,
            late_s=late_s if needs_change(phases[0].switches, self._held) else 0.0,
            late_again_s=late_s if needs_change(again, held) else 0.0,
        )


def _up_to_the_end(switches: Switches) -> Switches:
    """A switch that keeps its circuits starts sooner than the others, and must not stop sooner."""
    slots = [slot for own in switches for slot in own]
    if len({slot.start_s for slot in slots}) == 1:
        return switches
    end_s = max(slot.end_s for slot in slots)
    return tuple(tuple(PlanSlot(s.start_s, end_s - s.start_s, s.permutation) for s in own) for own in switches)
