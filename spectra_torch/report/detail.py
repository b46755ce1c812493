"""One step's matrices and timeline, packed small enough for a page."""

import base64
import json
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.config.schema import Config
from spectra_torch.demand.builder import DemandBuilder
from spectra_torch.demand.matrix import Demand, added, aligned
from spectra_torch.demand.racks import Placement
from spectra_torch.demand.rounds import Rounds, in_order
from spectra_torch.loop.loop import StepResult
from spectra_torch.loop.timing import Played
from spectra_torch.planner.forecast import Start
from spectra_torch.records.transfers import RankHeader
from spectra_torch.scheduling.slots import IDLE
from spectra_torch.simulator.timeline import HeldLoad, Interval

MAX_SIDE = 256  # of a heatmap, so that a cell is still a pixel or more; more racks or ranks are summed in blocks
# These keep the page quick to open: a step's detail, and the slots in its chart. Round figures.
_MAX_STEP_BYTES = 2_000_000
_MAX_INTERVALS = 5000
_MOST_HELD_PHASES = 8
_MOST_RACKS_DRAWN = 64  # as a ring of racks; past that only the heatmap can be read
_BYTES_A_CELL = 8  # its place and its value, in base 64
_BYTES_A_PIECE = 70  # its keys


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()


def pack_matrix(demand: Demand, block: int = 1) -> dict[str, str]:
    """Single precision, in blocks of `block` racks: every cell, or the ones that are not 0 and where they are."""
    side = math.ceil(demand.n / block)
    senders, receivers = demand.senders // block, demand.receivers // block
    between = senders != receivers
    at, cell_of = np.unique((senders * side + receivers)[between], return_inverse=True)
    values = np.bincount(cell_of, demand.bytes[between]).astype(np.float64)
    if 3 * len(at) < 2 * side**2:  # a listed cell takes 6 bytes, and a plain one 4
        return {"at": _packed(at, "<u2"), "values": _packed(values, "<f4")}
    return {"values": _packed(Demand(side, at, values).dense(), "<f4")}


def size_of(detail: object) -> int:
    return len(json.dumps(detail))


def _in_blocks(labels: list[str], block: int) -> list[str]:
    ends = ((labels[first], labels[min(first + block, len(labels)) - 1]) for first in range(0, len(labels), block))
    return [first if first == last else f"{first} to {last}" for first, last in ends]


class Detailer:
    def __init__(self, config: Config, headers: Mapping[int, RankHeader], builder: DemandBuilder) -> None:
        self._plans_in_order = config.planner.window == "collective"
        self._port_bandwidth_bps = config.fabric.port_bandwidth_bps
        placement = builder.placement
        ranks = len(placement.rack_of)
        self.rack_block = math.ceil(len(placement.racks) / MAX_SIDE)
        rank_block = math.ceil(ranks / MAX_SIDE)
        self.labels = {
            "rack": _in_blocks(list(placement.racks), self.rack_block),
            "rank": _in_blocks([str(rank) for rank in range(ranks)], rank_block),
        }
        self.ranks_are_racks = ranks == len(placement.racks)
        block_of = tuple(rank // rank_block for rank in range(ranks))
        blocks = Placement(tuple(self.labels["rank"]), block_of, placement.host_of)
        are_the_racks = block_of == placement.rack_of  # then the rounds are known already
        self._by_rank = builder if are_the_racks else DemandBuilder(blocks, headers, config.capture.wire_model)

    def of(self, result: StepResult, judged: Played) -> dict[str, Any]:
        """Returns a step's detail, with its play on the plan behind the verdict.

        A step too large to show whole loses its phases, and then its circuits.
        """
        assert result.ordered
        levels = {"rack": result.ordered}
        if not self.ranks_are_racks:
            levels["rank"] = in_order(result.step, self._by_rank)
        # The plan's phases if it has them, or else the step's rounds.
        starts = [each.starts_with for each in (judged.plan.phases if self._plans_in_order else result.ordered.rounds)]
        sums = {level: _by_phase_and_op(rounds, starts) for level, rounds in levels.items()}
        errors = _forecast_errors(result)
        matrices = [*errors, *(demand for own in sums.values() for demand in own.values())]
        if sum(_BYTES_A_PIECE + _BYTES_A_CELL * len(demand.pairs) for demand in matrices) > _MAX_STEP_BYTES:
            starts = []
            sums = {level: _by_phase_and_op(rounds, []) for level, rounds in levels.items()}
            errors = [added(result.rounds.n, Counter(errors))] if errors else []
        intervals = judged.timeline.carriage.intervals()
        detail = {
            "step": result.step.number,
            "phases": [start.describe() if start else "the whole step" for start in starts],
            # The page adds up the pieces that are chosen.
            "pieces": [
                {"level": level, "phase": phase, "op": op}
                | pack_matrix(demand, self.rack_block if level == "rack" else 1)
                for level, own in sums.items()
                for (phase, op), demand in own.items()
            ],
            "errors": [pack_matrix(error, self.rack_block) for error in errors],
            "timeline": _timeline(intervals, with_circuits=True),
            "end": judged.time_s,
            "phasesArePlans": self._plans_in_order and len(starts) > 1,
            "held": [self._held(load) for load in _longest(judged.timeline.carriage.held_loads())],
            "timelineIsCut": len(intervals) > _MAX_INTERVALS,
        }
        if size_of(detail) > _MAX_STEP_BYTES:
            detail["timeline"] = _timeline(intervals, with_circuits=False)
        return detail

    def _held(self, load: HeldLoad) -> dict[str, Any]:
        held = {
            "phase": load.phase,
            "duration": load.duration_s,
            "bytes": load.bytes,
            "relayed": load.relayed_bytes,
            "loads": pack_matrix(load.on_links, self.rack_block),
        }
        if load.circuits.n > _MOST_RACKS_DRAWN:
            return held
        pairs, (circuits, sizes) = aligned([load.circuits, load.on_links])
        busy = sizes * 8 / (circuits * self._port_bandwidth_bps * (load.duration_s or 1))
        senders, receivers = np.divmod(pairs, load.circuits.n)
        # Racks that are joined stand near each other, however they are numbered.
        order = _neighbours_together(load.on_links.dense() + load.circuits.dense())
        links = zip(senders.tolist(), receivers.tolist(), circuits.tolist(), sizes.tolist(), busy.round(4).tolist())
        return held | {"order": order, "links": list(links)}


def _longest(loads: Sequence[HeldLoad]) -> list[HeldLoad]:
    kept = sorted(loads, key=lambda load: -load.duration_s)[:_MOST_HELD_PHASES]
    return sorted(kept, key=lambda load: load.phase)


def _neighbours_together(loads: Floats) -> list[int]:
    """Each next rack is the one that exchanges most with the last few."""
    weights = loads + loads.T
    order = [0]
    pull = np.zeros(len(weights))
    while len(order) < len(weights):
        pull = 0.7 * pull + weights[order[-1]]  # a rack's pull fades to a tenth over six places
        pull[order] = -np.inf
        order.append(int(pull.argmax()))
    return order


def _by_phase_and_op(rounds: Rounds, starts: Sequence[Start]) -> dict[tuple[int, str], Demand]:
    counts: dict[tuple[int, str], Counter[Demand]] = defaultdict(Counter)
    for each, phase in zip(rounds.rounds, rounds.phases(starts)):
        for op, demand in each.by_op:
            counts[phase, op][demand] += 1
    return {key: added(rounds.n, own) for key, own in counts.items()}


def _forecast_errors(result: StepResult) -> list[Demand]:
    """What came less the forecast, in each of the plan's phases."""
    if result.forecast is None:
        return []
    starts = [phase.starts_with for phase in result.plan.phases]
    counts = [Counter(came) for came in result.rounds.by_phase(starts)]
    phase_of = {start: phase for phase, start in enumerate(starts)}
    phase = 0
    for start, expected in zip(result.forecast.starts, result.forecast.rounds):
        phase = phase_of.get(start, phase)
        counts[phase][expected.demand] -= 1
    return [added(result.rounds.n, own) for own in counts]


def _timeline(intervals: Sequence[Interval], *, with_circuits: bool) -> list[list[Any]]:
    rows = []
    for interval in intervals[:_MAX_INTERVALS]:
        outputs = [IDLE if output is None else output for output in interval.permutation] if with_circuits else []
        times = (_to_six_digits(time) for time in (interval.start_s, interval.duration_s, interval.dark_s))
        rows.append([interval.kind, interval.phase, interval.switch, *times, _packed(outputs, "<i2")])
    return rows


def _to_six_digits(value: float) -> float:
    return round(value, 5 - math.floor(math.log10(value))) if value > 0 else 0.0
