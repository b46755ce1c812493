"""How a step's plan did against its real traffic, beside what was possible."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from spectra_torch.config.schema import Config
from spectra_torch.demand.rounds import Rounds
from spectra_torch.demand.steps import JobStep
from spectra_torch.plan.format import Plan
from spectra_torch.plan.timing import idle_s, needs_change
from spectra_torch.planner.planner import Hindsight, Planner
from spectra_torch.planner.schedules import RoundScheduler
from spectra_torch.runs.events import StepScored
from spectra_torch.simulator.model import model_of
from spectra_torch.simulator.outcome import Playback
from spectra_torch.simulator.round_robin import RoundRobin


@dataclass(frozen=True, kw_only=True)
class OptionalFigures:
    """What costs time, and not every caller needs."""

    order: bool = False  # the times in order, whatever the window; the steps must come with their calls in order
    one_sum: bool = True  # the time as one sum, whatever the window
    paper: bool = False  # the paper's algorithm with hindsight
    timeline: bool = False  # what each switch did


@dataclass(frozen=True)
class Yardsticks:
    """What a step's rounds would take without a forecast's errors, and on other networks."""

    hindsight: Hindsight
    round_robin_s: float
    packet_s: float
    next_round_robin_slot_s: float


class _Measurer:
    """Yardsticks under one accounting, for one step after another."""

    def __init__(self, config: Config, racks: Sequence[str], schedules: RoundScheduler, unsignalled: bool) -> None:
        self._fabric = config.fabric
        self.planner = Planner(schedules, racks, unsignalled=unsignalled)
        self._round_robin = RoundRobin(config.fabric)

    def avoid(self, failed: Collection[int]) -> None:
        self.planner.avoid(failed)
        self._round_robin.switches = self._fabric.switches - len(failed)

    def measure(self, step: JobStep, rounds: Rounds) -> Yardsticks:
        hindsight = self.planner.with_hindsight(step.number, rounds, step.duration_s)
        capacity_bps = self._fabric.capacity_bps(self._fabric.switches)
        round_robin_s = self._round_robin.time_s(rounds)
        return Yardsticks(hindsight, round_robin_s, rounds.heaviest_lines * 8 / capacity_bps, self._round_robin.slot_s)


class Scorer:
    """Call `set_failed`, `measure`, `play` and `figures` for each step. Circuits stay up from one to the next.

    `rounds` is always the step as its plan takes it: in order, or as one sum.
    """

    def __init__(
        self, config: Config, racks: Sequence[str], schedules: RoundScheduler, optional: OptionalFigures
    ) -> None:
        fabric = self._fabric = config.fabric
        self._in_order = config.planner.window == "collective"
        self._optional = optional
        self._model = model_of(fabric, config.planner.method)
        self._own_window = _Measurer(config, racks, schedules, unsignalled=not self._in_order)
        self._other_window = _Measurer(config, racks, schedules, unsignalled=False)
        self._papers_schedules = RoundScheduler(config.with_fabric(max_hops=1).fabric, "spectra")
        self._paper = Planner(self._papers_schedules, racks)

    def set_failed(self, failed: Collection[int]) -> None:
        """Only the packet network that circuits are compared with keeps its full capacity."""
        self._model.set_failed(failed)
        for planner in (self._own_window, self._other_window, self._paper):
            planner.avoid(failed)

    def measure(self, step: JobStep, rounds: Rounds) -> Yardsticks:
        return self._own_window.measure(step, rounds)

    def play(self, step: JobStep, rounds: Rounds, plan: Plan) -> Playback:
        """On the mock, with what a change before the step costs."""
        before = self._model.state
        playback = self._play(rounds, plan, math.inf)
        # How long the fabric was idle follows from its own time, which that first play has told.
        had_s = idle_s(playback.completion_s, step.duration_s)
        needs_s = self._fabric.reconfiguration_delay_s if needs_change(plan.phases[0].switches, before.held) else 0.0
        if had_s >= max(needs_s, *before.dark_for_s):
            return playback
        self._model.state = before
        return self._play(rounds, plan, had_s)

    def play_hindsight(self, rounds: Rounds, hindsight: Hindsight) -> Playback:
        """In place of `play`, for a run that is too short to plan ahead."""
        playback = self._play(rounds, hindsight.plan, math.inf)
        timeline = [replace(each, start_s=each.start_s + hindsight.late_s) for each in playback.timeline]
        return replace(playback, completion_s=hindsight.time_s, timeline=tuple(timeline))

    def _play(self, rounds: Rounds, plan: Plan, idle_for_s: float) -> Playback:
        by_phase = rounds.by_phase([phase.starts_with for phase in plan.phases])
        holds = self._in_order or not self._fabric.is_direct
        return self._model.play(plan, by_phase, holds=holds, timeline=self._optional.timeline, idle_s=idle_for_s)

    def figures(
        self, step: JobStep, rounds: Rounds, ordered: Rounds | None, plan: Plan, outcome: Playback, own: Yardsticks
    ) -> StepScored:
        """`ordered` is the step in order, where that is known."""
        fabric = self._fabric
        if self._in_order:
            in_order: Yardsticks | None = own
            as_one_sum = self._as_one_sum(step, rounds) if self._optional.one_sum else None
        else:
            in_order = self._other_window.measure(step, ordered) if ordered else None
            as_one_sum = own.hindsight
        return StepScored(
            step=step.number,
            based_on_step=plan.based_on_step,
            bytes=rounds.total_bytes,
            bytes_on_plan=min(float(outcome.on_plan.sum()), rounds.total_bytes),
            planned_s=plan.duration_s,
            completion_s=outcome.completion_s,
            hindsight_s=own.hindsight.time_s,
            lower_bound_s=own.hindsight.plan.lower_bound_s or 0.0,
            round_robin_s=own.round_robin_s,
            packet_s=own.packet_s,
            reconfigurations=outcome.reconfigurations,
            phases=len(plan.phases),
            in_order_s=in_order.hindsight.time_s if in_order else None,
            as_one_sum_s=as_one_sum.time_s if as_one_sum and in_order else None,
            packet_in_order_s=in_order.packet_s if in_order else None,
            round_robin_in_order_s=in_order.round_robin_s if in_order else None,
            step_s=step.duration_s,
            bytes_relayed=outcome.relayed_bytes if fabric.max_hops > 1 else None,
            bytes_on_fallback=float(outcome.on_fallback.sum()) if fabric.fallback_bandwidth_bps else None,
            paper_s=self._papers_time_s(step, rounds) if self._optional.paper else None,
            partial=step.partial,
        )

    def _as_one_sum(self, step: JobStep, rounds: Rounds) -> Hindsight:
        return self._other_window.planner.with_hindsight(step.number, Rounds.one_sum(rounds.summed()), step.duration_s)

    def _papers_time_s(self, step: JobStep, rounds: Rounds) -> float:
        self._papers_schedules.next_step()
        return self._paper.with_hindsight(step.number, rounds, step.duration_s).time_s
