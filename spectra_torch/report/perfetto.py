"""Plans and runs in Chrome's trace format, which ui.perfetto.dev opens."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, BinaryIO

from spectra_torch.analysis.replay import Replay
from spectra_torch.config.schema import Config
from spectra_torch.demand.steps import StepSource
from spectra_torch.loop.scorer import OptionalFigures
from spectra_torch.loop.summary_text import ONE_SUM_CAVEAT, describe_origin
from spectra_torch.plan.format import Plan, Route
from spectra_torch.runs.summary import Totals
from spectra_torch.simulator.timeline import Interval

_STEPS_ROW = 1
_FALLBACK_ROW = 2
_ROUTES_ROW = 3
_FIRST_SWITCH_ROW = 10
_CIRCUITS_NAMED = 64  # of a slot: more than anyone reads in a tooltip, and few enough to keep the file small
TraceEvent = dict[str, Any]


def _span(name: str, row: int, start_s: float, duration_s: float, **args: Any) -> TraceEvent:
    # Whole nanoseconds, so that rounding cannot make neighbours overlap.
    start, end = round(start_s * 1e9), round((start_s + duration_s) * 1e9)
    return {"ph": "X", "name": name, "pid": 1, "tid": row, "ts": start / 1e3, "dur": (end - start) / 1e3, "args": args}


def _rows(switches: int) -> Iterator[TraceEvent]:
    names = {_STEPS_ROW: "steps", _FALLBACK_ROW: "fallback network", _ROUTES_ROW: "routes"}
    yield {"ph": "M", "name": "process_name", "pid": 1, "args": {"name": "optical fabric (modelled)"}}
    for row, name in (names | {_FIRST_SWITCH_ROW + switch: f"switch {switch}" for switch in range(switches)}).items():
        yield {"ph": "M", "name": "thread_name", "pid": 1, "tid": row, "args": {"name": name}}


def _spans(timeline: Iterable[Interval], racks: Sequence[str], offset_s: float) -> Iterator[TraceEvent]:
    for interval in timeline:
        row = _FALLBACK_ROW if interval.switch is None else _FIRST_SWITCH_ROW + interval.switch
        circuits = [f"{racks[a]} -> {racks[b]}" for a, b in enumerate(interval.permutation) if b is not None]
        if interval.dark_s:
            yield _span("dark", row, offset_s + interval.start_s - interval.dark_s, interval.dark_s)
        details = {"phase": interval.phase, "circuit_count": len(circuits), "circuits": circuits[:_CIRCUITS_NAMED]}
        yield _span(interval.kind, row, offset_s + interval.start_s, interval.duration_s, **details)


def _as_planned(plan: Plan) -> Iterator[Interval]:
    offset_s, held = 0.0, dict[int, object]()
    for index, phase in enumerate(plan.phases):
        for switch, slots in enumerate(phase.switches):
            for slot in slots:
                changes = held.get(switch) != slot.permutation
                dark_s = min(plan.reconfiguration_delay_s, slot.start_s) if changes else 0.0
                held[switch] = slot.permutation
                yield Interval(
                    "plan", index, switch, offset_s + slot.start_s, slot.duration_s, dark_s, slot.permutation
                )
        offset_s += phase.duration_s


def _step_span(plan: Plan, step: int, start_s: float, duration_s: float, remarks: Sequence[str] = ()) -> TraceEvent:
    about: dict[str, Any] = {
        "based_on_step": plan.based_on_step,
        "wire_models": plan.wire_models,
        "estimated": plan.estimated,
    }
    if remarks:
        about["played"] = ", ".join(remarks)
    name = f"step {step} ({describe_origin(plan.described)})" if plan.estimated else f"step {step}"
    return _span(name, _STEPS_ROW, start_s, duration_s, **about)


def _route_spans(plan: Plan, bounds_s: Iterable[float]) -> Iterator[TraceEvent]:
    """`bounds_s` is when each phase starts, and then when the last ends."""
    for index, (phase, (start_s, end_s)) in enumerate(zip(plan.phases, pairwise(bounds_s))):
        if phase.routes is not None:
            named = [_describe_route(route, plan.racks) for route in phase.routes[:_CIRCUITS_NAMED]]
            yield _span(
                "held", _ROUTES_ROW, start_s, end_s - start_s, phase=index, route_count=len(phase.routes), routes=named
            )


def _describe_route(route: Route, racks: Sequence[str]) -> str:
    way = " by packets" if route.fallback else ""
    return f"{' -> '.join(racks[rack] for rack in route.path)}{way}: {route.share:.1%}"


def plan_events(plan: Plan) -> Iterator[TraceEvent]:
    yield from _rows(len(plan.phases[0].switches))
    is_summed = plan.based_on_step is not None and plan.phases[0].starts_with is None
    yield _step_span(plan, plan.step, 0.0, plan.duration_s, ["as one sum"] if is_summed else [])
    yield from _route_spans(plan, accumulate((phase.duration_s for phase in plan.phases), initial=0.0))
    yield from _spans(_as_planned(plan), plan.racks, 0.0)


def run_events(
    traces: StepSource, config: Config, notice: Callable[[str], None], on_step: Callable[[], None]
) -> Iterator[TraceEvent]:
    """Steps as the mock plays them, one straight after another."""
    yield from _rows(config.fabric.switches)
    clock_s = 0.0
    replay = Replay(traces, config, OptionalFigures())
    totals = Totals(replay.opening_events)
    remarks = ["with hindsight"] if replay.too_short else []
    if config.planner.window == "iteration":
        remarks.append("as one sum")
        notice(f"each step plays as one sum, which {ONE_SUM_CAVEAT}; --window collective plays it in order")
    for result in replay.results():
        for event in (*result.notices, result.figures):
            totals.add(event)
        yield _step_span(result.plan, result.step.number, clock_s, result.as_rounds.time_s, remarks)
        last_byte_s = [0.0] * len(result.plan.phases)
        for interval in result.as_rounds.timeline.carriage.intervals():
            last_byte_s[interval.phase] = max(last_byte_s[interval.phase], interval.start_s + interval.duration_s)
        ends_s = accumulate(last_byte_s, max, initial=0.0)
        yield from _route_spans(result.plan, (clock_s + end_s for end_s in ends_s))
        yield from _spans(result.as_rounds.timeline.carriage.intervals(), result.plan.racks, clock_s)
        clock_s += result.as_rounds.time_s
        on_step()
    for event in replay.loop.finish():
        totals.add(event)
    for text in totals.notices:
        notice(text)


def write_trace(events: Iterable[TraceEvent], output: BinaryIO) -> None:
    output.write(b'{"displayTimeUnit": "ns", "traceEvents": [')
    for index, event in enumerate(events):
        output.write((",\n" if index else "\n").encode() + json.dumps(event).encode())
    output.write(b"\n]}\n")
