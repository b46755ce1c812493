"""The one answer to "how long does this step take?"."""

from dataclasses import replace
from typing import Any, overload

import numpy as np

from spectra_torch.demand.graph import StepGraph, loads_of
from spectra_torch.plan.timing import idle_s, needs_change
from spectra_torch.simulator.engine import Engine, Stop
from spectra_torch.simulator.networks import IdealPackets, Planned, RoundRobin, Unlimited
from spectra_torch.simulator.planned import PlanPlayer
from spectra_torch.simulator.round_robin import round_robin_engine
from spectra_torch.simulator.timeline import PlannedTimeline, SwitchState, Timeline
from spectra_torch.simulator.ways import spans_between


@overload
def simulate(step: StepGraph, network: Planned, state: SwitchState) -> PlannedTimeline: ...
@overload
def simulate(step: StepGraph, network: Unlimited | IdealPackets | RoundRobin) -> Timeline: ...
def simulate(
    step: StepGraph, network: Planned | Unlimited | IdealPackets | RoundRobin, state: SwitchState | None = None
) -> Timeline:
    """Returns the step's timeline on a network. It is a pure function, and takes a plan to be sound.

    Args:
        step: What the ranks do.
        network: What joins the racks.
        state: For a plan: the switches as the step before left them. The timeline has the next state.
    """
    if isinstance(network, Planned):
        assert state
        player = PlanPlayer(step, network, state)
        carriage = player.play()
        return PlannedTimeline(**_times(step, player.engine), carriage=carriage)
    if isinstance(network, RoundRobin):
        engine = round_robin_engine(step, network)
    elif isinstance(network, IdealPackets):
        engine = _packet_engine(step, network)
    else:
        engine = Engine(step, 0)
        engine.use(spans=spans_between(np.zeros(len(step.templates) + 1, np.int64)))
    stop = engine.advance()
    assert stop is Stop.DONE, stop
    return Timeline(**_times(step, engine))


def simulate_in_run(step: StepGraph, network: Planned, state: SwitchState, lasted_s: float | None) -> PlannedTimeline:
    """Returns the timeline of a step in a run, which took `lasted_s` where it was recorded, if that is known.

    A step with no compute clock has its compute somewhere, and that is taken to lie between it and the step before.
    The fabric is idle then, and can put up the first circuits.
    """
    if step.compute_s is not None:
        return simulate(step, network, state)
    timeline = simulate(step, replace(network, idle_s=np.inf), state)
    # How long the fabric was idle follows from its own time, which that play has told.
    had_s = idle_s(timeline.step_s, lasted_s)
    needs_s = network.fabric.delay_s if needs_change(network.phases[0].switches, state.up) else 0.0
    if had_s >= max(needs_s, *state.dark_for_s):
        return timeline
    return simulate(step, replace(network, idle_s=had_s), state)


def _packet_engine(step: StepGraph, network: IdealPackets) -> Engine:
    engine, ports = Engine(step, 2 * step.n), 2 * step.n
    engine.links["capacity"] = network.rack_bytes_per_s
    senders, receivers = np.divmod(step.pairs[step.crossings["link"]], step.n)
    firsts = step.template_of_crossing * ports
    keys, key_of = np.unique(np.concatenate([firsts + senders, firsts + step.n + receivers]), return_inverse=True)
    sizes, rates = (
        np.bincount(key_of, np.tile(step.crossings[name], 2), len(keys)).astype(np.float64)
        for name in ("size", "most_per_s")
    )
    spans = spans_between(np.searchsorted(keys // ports, np.arange(len(step.templates) + 1)))
    engine.use(spans=spans, loads=loads_of(engine.first_link + keys % ports, sizes, rates))
    return engine


def _times(step: StepGraph, engine: Engine) -> dict[str, Any]:
    calls, step_s = engine.state.calls, float(engine.state.kinds["end_s"].max())
    if step_s == np.inf:
        raise RuntimeError("the ranks' programs wait for each other for ever")
    times = {"starts_s": calls["start_s"], "ends_s": calls["end_s"], "last_launches": calls["last_launch"]}
    return {"graph": step, "step_s": step_s, "reached_s": engine.state.reached_s, **times}
