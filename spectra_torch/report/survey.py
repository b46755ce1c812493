"""Replays a run, or stretches of a long one, and keeps what the page shows."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config
from spectra_torch.errors import InputError
from spectra_torch.loop.loop import Loop, Played
from spectra_torch.planning.phases import PhaseDemand, as_one_sum, in_order
from spectra_torch.planning.planner import Planner
from spectra_torch.report import what_if
from spectra_torch.report.detail import Detailer, size_of
from spectra_torch.runs.summary import Event, Totals
from spectra_torch.traffic.steps import JobStep
from spectra_torch.traffic.topology import place
from spectra_torch.traffic.trace import Traces

_STRETCH_STEPS = 16
# How many steps are replayed: at most so many, and so many matrix cells or ranks' records in all.
_MOST_STEPS, _FEWEST_STEPS, _MOST_CELLS = 1000, 64, 4_000_000
_MOST_DETAILS, _DETAIL_BYTES = 60, 6_000_000


def stretches_to_replay(steps: int, racks: int, ranks: int) -> list[range]:
    affordable = min(max(_MOST_CELLS // max(racks**2, 16 * ranks), _FEWEST_STEPS), _MOST_STEPS)
    if steps <= affordable:
        return [range(steps)]
    firsts = np.linspace(0, steps - _STRETCH_STEPS, affordable // _STRETCH_STEPS).astype(int).tolist()
    return [range(first, first + _STRETCH_STEPS) for first in firsts]


@dataclass
class Survey:
    step_count: int
    stretches: list[range]
    totals: Totals = field(default_factory=Totals)
    steps: list[Event] = field(default_factory=list)
    details: list[dict[str, Any]] = field(default_factory=list)
    axes: dict[str, Any] = field(default_factory=dict)
    against_delay: dict[str, Any] = field(default_factory=dict)

    @property
    def replayed(self) -> int:
        return sum(map(len, self.stretches))


class Surveyor:
    def __init__(self, traces: Traces, config: Config) -> None:
        self._traces, self._config = traces, config
        self._racks, count = place(config.topology, traces.headers).racks, traces.count_steps()
        if not count:
            raise InputError("the run holds no step")
        self._survey = Survey(count, stretches_to_replay(count, len(self._racks), traces.world_size))
        self.work = self._survey.replayed + what_if.MOST_POINTS
        self._papers = Planner(load_config(None, {"method": "spectra"}, config), self._racks)
        self._every = -(-self._survey.replayed // _MOST_DETAILS)
        self._eligible = 0

    def _keep_detail(self, detailer: Detailer, played: Played) -> None:
        """When the details outgrow the page, every other one goes, so those that stay are evenly spread."""
        details = self._survey.details
        if self._eligible % self._every == 0:
            details.append(detailer.of(played))
            while len(details) > 1 and size_of(details) > _DETAIL_BYTES:
                details[:], self._every = details[::2], 2 * self._every
        self._eligible += 1

    def _replay(self, stretch: range, steps: Any, advance: Callable[[], None]) -> list[list[PhaseDemand]]:
        """Returns the demand of its last whole steps."""
        survey, config, headers = self._survey, self._config, self._traces.headers
        loop = Loop(config, headers, lambda plan: None, knows_order=True)
        detailer, recent = Detailer(config, headers, loop.builder), deque[JobStep](maxlen=_STRETCH_STEPS)
        survey.axes = {
            "labels": detailer.labels,
            "rackBlock": detailer.rack_block,
            "ranksAreRacks": detailer.ranks_are_racks,
        }
        for event in loop.begin(stretch.start):
            survey.totals.add(event)
        for step in steps:
            *others, result = loop.take(step)
            assert loop.last_played
            result["paper_s"] = self._papers.for_demand(step.number, loop.last_played.demand).duration_s
            # A later stretch's warm-up is the sampling's doing, and not the run's.
            if stretch.start == 0 or result["based_on_step"] is not None:
                survey.steps.append(result)
                others.append(result)
                if result["based_on_step"] is not None or len(survey.stretches) == 1:
                    self._keep_detail(detailer, loop.last_played)
            for event in others:
                survey.totals.add(event)
            if not step.partial or not recent:
                recent.append(step)
            advance()
        split = in_order if config.planner.window == "collective" else as_one_sum
        return [split(step, loop.builder) for step in recent] if stretch == survey.stretches[-1] else []

    def run(self, advance: Callable[[], None]) -> Survey:
        survey, traces = self._survey, self._traces
        stretch_of = {number: stretch for stretch in survey.stretches for number in stretch}
        # Ranks that went on longer than the lowest belong to the last stretch.
        wanted = traces.steps(
            lambda number: number in stretch_of or (len(survey.stretches) == 1 and number < 2 * _MOST_STEPS)
        )
        steps = (JobStep(records, traces.world_size) for records in wanted)
        for stretch, members in groupby(steps, key=lambda step: stretch_of.get(step.number, survey.stretches[-1])):
            recent = self._replay(stretch, members, advance)
        survey.against_delay = what_if.against_delay(self._config, self._racks, recent, advance)
        return survey
