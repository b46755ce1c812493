"""One step's matrices and timeline, packed small enough for a page."""

import base64
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from spectra_torch.config.schema import Config
from spectra_torch.importers.tables.matrix import in_racks
from spectra_torch.loop.loop import StepResult
from spectra_torch.planning.phases import in_order, positions_in_plan
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.demand import DemandBuilder, Part
from spectra_torch.traffic.records import RankHeader
from spectra_torch.traffic.rounds import rounds_of
from spectra_torch.traffic.topology import Placement

MAX_SIDE = 256  # of a heatmap; more racks or ranks are summed in blocks
_MAX_STEP_BYTES = 2_000_000
_MAX_INTERVALS = 5000


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()


def pack_matrix(matrix: Floats) -> dict[str, str]:
    """Single precision: every cell, or the ones that are not 0 and where they are."""
    flat = matrix.ravel()
    at = np.flatnonzero(flat)
    if 3 * len(at) < 2 * len(flat):
        return {"at": _packed(at, "<u2"), "values": _packed(flat[at], "<f4")}
    return {"values": _packed(flat, "<f4")}


def size_of(detail: object) -> int:
    return len(json.dumps(detail))


def _in_blocks(labels: list[str], block: int) -> list[str]:
    ends = ((labels[first], labels[min(first + block, len(labels)) - 1]) for first in range(0, len(labels), block))
    return [first if first == last else f"{first} to {last}" for first, last in ends]


class Detailer:
    def __init__(self, config: Config, headers: Mapping[int, RankHeader], builder: DemandBuilder) -> None:
        self._phased, self._by_rack, placement = config.planner.window == "collective", builder, builder.placement
        ranks = len(placement.rack_of)
        self.rack_block, rank_block = -(-len(placement.racks) // MAX_SIDE), -(-ranks // MAX_SIDE)
        self.labels = {
            "rack": _in_blocks(list(placement.racks), self.rack_block),
            "rank": _in_blocks([str(rank) for rank in range(ranks)], rank_block),
        }
        self.ranks_are_racks = ranks == len(placement.racks)
        blocks = Placement(
            tuple(self.labels["rank"]), tuple(rank // rank_block for rank in range(ranks)), placement.host_of
        )
        self._by_rank = DemandBuilder(blocks, headers, config.capture.wire_model)

    def _pieces(self, parts: Iterable[tuple[int, Part]]) -> list[dict[str, Any]]:
        """A matrix for each level, phase and op. The page adds up the ones that are chosen."""
        sorted_parts: dict[tuple[int, str], list[Part]] = defaultdict(list)
        for phase, part in parts:
            sorted_parts[phase, part[2].op].append(part)
        pieces: list[dict[str, Any]] = []
        for (phase, op), members in sorted_parts.items():
            matrices = {"rack": in_racks(self._by_rack.matrix(members), self.rack_block)}
            if not self.ranks_are_racks:
                matrices["rank"] = self._by_rank.matrix(members)
            pieces += (
                {"level": level, "phase": phase, "op": op, **pack_matrix(m)} for level, m in matrices.items() if m.any()
            )
        return pieces

    def _by_phase(self, played: StepResult) -> tuple[list[str], list[dict[str, Any]]]:
        """The plan's phases if it has them, or else the step's own."""
        ordered = in_order(played.step, self._by_rack)
        starts = [phase.starts_with for phase in (played.plan.phases if self._phased else ordered)]
        position = {
            name: at for phase, at in zip(ordered, positions_in_plan(ordered, starts)) for name in phase.collectives
        }
        parts, current = list[tuple[int, Part]](), 0
        for found in rounds_of(played.step):
            current = max(current, *(position.get(name, 0) for name in found))
            parts += ((current, part) for members in found.values() for part in members)
        return [start.describe() if start else "the whole step" for start in starts], self._pieces(parts)

    def _timeline(self, played: StepResult, with_circuits: bool) -> list[list[Any]]:
        rows = []
        for interval in played.outcome.timeline[:_MAX_INTERVALS]:
            outputs = [-1 if output is None else output for output in interval.permutation] if with_circuits else []
            times = (float(f"{time:.6g}") for time in (interval.start_s, interval.duration_s, interval.dark_s))
            rows.append([interval.kind, interval.phase, interval.switch, *times, _packed(outputs, "<i2")])
        return rows

    def of(self, played: StepResult) -> dict[str, Any]:
        """A step too large to show whole loses its phases, and then its circuits."""
        errors = [
            in_racks(came.bytes - due.bytes, self.rack_block) for came, due in zip(played.demand, played.forecast or [])
        ]
        names, pieces = self._by_phase(played)
        detail = {
            "step": played.step.number,
            "phases": names,
            "pieces": pieces,
            "errors": [pack_matrix(error) for error in errors],
            "timeline": self._timeline(played, True),
        }
        if size_of(detail) > _MAX_STEP_BYTES:
            detail["phases"], detail["pieces"] = [], self._pieces((0, part) for part in played.step.parts())
            detail["errors"] = [pack_matrix(np.sum(errors, axis=0))] if errors else []
        if size_of(detail) > _MAX_STEP_BYTES:
            detail["timeline"] = self._timeline(played, False)
        return detail
