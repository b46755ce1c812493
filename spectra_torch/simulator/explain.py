"""Where a step's time goes."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from spectra_torch.demand.graph import NONE, StepGraph
from spectra_torch.simulator.networks import Unlimited
from spectra_torch.simulator.play import simulate
from spectra_torch.simulator.timeline import Timeline

# What a chain's rounds are filed under, since they may mix groups.
ALL_GROUPS = "all groups"
# A described job has fewer. A recorded one can have thousands, each with a name of its own.
_MOST_GROUPS = 12


def free_of_traffic_s(step: StepGraph) -> float:
    """Returns the step's time if every call took none: its compute, and the bubble in which ranks wait for others'."""
    actions = step.actions.copy()
    actions["after_s"] = actions["compute_s"]
    return simulate(replace(step, actions=actions, templates=np.zeros_like(step.templates)), Unlimited()).step_s


def exposed_by_group_s(timeline: Timeline, exposed_s: float) -> dict[str, float]:
    """Returns `exposed_s` dealt to the groups, by their calls' time on the critical path. The largest is first."""
    on_path_s = _on_the_critical_path_s(timeline)
    total_s = sum(on_path_s.values())
    ranked = sorted(((group, time_s) for group, time_s in on_path_s.items() if time_s > 0), key=lambda item: -item[1])
    if len(ranked) > _MOST_GROUPS:
        ranked[_MOST_GROUPS - 1 :] = [("other groups", sum(time_s for _, time_s in ranked[_MOST_GROUPS - 1 :]))]
    return {group: exposed_s * time_s / total_s for group, time_s in ranked}


def _on_the_critical_path_s(timeline: Timeline) -> dict[str, float]:
    """Walks back from the step's end, at each wait going to what was waited for."""
    graph = timeline.graph
    found: dict[str, float] = defaultdict(float)
    leader_of = np.full(len(graph.calls) + 1, NONE)
    leader_of[graph.calls["follower"]] = np.arange(len(graph.calls))
    calls, waits = graph.actions["call"], graph.actions["waits"]
    on_path = np.zeros(len(calls), bool)
    ends = np.flatnonzero(calls == NONE)
    action = int(ends[timeline.reached_s[ends].argmax()])
    while True:
        on_path[action] = True
        if action == 0 or calls[action - 1] == NONE:
            break
        action -= 1
        call = int(calls[action])
        if waits[action] and timeline.ends_s[call] > timeline.reached_s[action]:
            while True:
                collective = None if graph.is_chain else graph.collective_of(call)
                found[collective.group if collective else ALL_GROUPS] += timeline.ends_s[call] - timeline.starts_s[call]
                if timeline.last_launches[call] != NONE:
                    break
                call = int(leader_of[call])
            action = int(timeline.last_launches[call])
    folded_s = (graph.actions["after_s"] - graph.actions["compute_s"]) * on_path
    for kind, own_s in zip(graph.kinds, np.add.reduceat(folded_s, graph.first_actions).tolist()):
        for group, time_s in kind.folded_s.items() if own_s > 0 else ():
            found[group] += own_s * time_s / sum(kind.folded_s.values())
    return {group: float(time_s) for group, time_s in found.items()}
