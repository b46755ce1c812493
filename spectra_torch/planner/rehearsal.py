"""Times drafts by playing a whole step on them, where the rounds alone do not tell how long it takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from spectra_torch.demand.graph import StepGraph
from spectra_torch.plan.timing import CircuitsUp
from spectra_torch.planner.drafts import Draft
from spectra_torch.planner.schedules import StepCache
from spectra_torch.simulator.networks import IdealPackets, Planned, RoundRobin, Unlimited
from spectra_torch.simulator.play import simulate, simulate_in_run
from spectra_torch.simulator.timeline import PlannedTimeline, SwitchState, Timeline

# A play can take a second, so of each set of drafts only this many are played: those whose rounds promise most.
_MOST_PLAYED = 3


class Timelines(StepCache[Any]):
    """The simulator's answers in the last two steps. Planners and scorers ask alike, and so do steps that repeat."""

    def on(self, step: StepGraph, network: Unlimited | IdealPackets | RoundRobin) -> Timeline:
        return self.get((step, network), partial(simulate, step, network))

    def on_plan(self, step: StepGraph, network: Planned, state: SwitchState, lasted_s: float | None) -> PlannedTimeline:
        play = partial(simulate_in_run, step, network, state, lasted_s)
        # A chain is quick to play, and a dense one is large to keep.
        return play() if step.is_chain else self.get((step, network, state, lasted_s), play)


def rehearsed(drafts: Sequence[Draft], play: Callable[[Draft, CircuitsUp], PlannedTimeline]) -> list[Draft]:
    """Returns the likeliest drafts, with the step's times in place of their estimates.

    Rounds overrate changes, since they take no credit for overlap. So the draft with the fewest phases is among them,
    and so is the best that needs no change before the step.
    """
    ranked = sorted(drafts, key=lambda draft: draft.steady_s)
    staying = [draft for draft in ranked if not draft.changes_now]
    likeliest = [*ranked[:_MOST_PLAYED], min(ranked, key=lambda draft: len(draft.phases)), *staying[:1]]
    found = []
    for draft in drafts:
        if any(draft is each for each in likeliest):
            steady = play(draft, draft.steady_from)
            found.append(replace(draft, steady_s=steady.step_s, gets_stuck=steady.carriage.stuck_at_s is not None))
    return found
