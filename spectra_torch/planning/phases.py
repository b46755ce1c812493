"""A step's demand in order: phases, and how they are merged and lined up with a plan's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spectra_torch.config.schema import Fabric
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.demand import DemandBuilder
from spectra_torch.traffic.records import Collective
from spectra_torch.traffic.rounds import rounds_of
from spectra_torch.traffic.steps import JobStep

# A step keeps at most this many phases, and this many cells in all of them. Past that, neighbours merge.
_MAX_PHASES, _MAX_CELLS = 1024, 1 << 21


@dataclass(frozen=True)
class PhaseDemand:
    collectives: tuple[Collective, ...]  # the first starts the phase; none if it is the whole step
    bytes: Floats

    @property
    def starts_with(self) -> Collective | None:
        return self.collectives[0] if self.collectives else None


def as_one_sum(step: JobStep, builder: DemandBuilder) -> list[PhaseDemand]:
    return [PhaseDemand((), builder.matrix(step.parts()))]


def in_order(step: JobStep, builder: DemandBuilder) -> list[PhaseDemand]:
    """One phase for each round of collectives that crosses racks."""
    n = len(builder.placement.racks)
    rounds = [{name: parts for name, parts in found.items() if builder.crosses(parts)} for found in rounds_of(step)]
    rounds = [found for found in rounds if found]
    per_phase = -(-len(rounds) // max(min(_MAX_PHASES, _MAX_CELLS // n**2), 1))
    phases = []
    for first in range(0, len(rounds), per_phase or 1):
        merged = {name: parts for found in rounds[first : first + per_phase] for name, parts in found.items()}
        phases.append(PhaseDemand(tuple(merged), builder.matrix(part for parts in merged.values() for part in parts)))
    return phases or [PhaseDemand((), np.zeros((n, n)))]


def phases_for(window: str, step: JobStep, builder: DemandBuilder) -> list[PhaseDemand]:
    return in_order(step, builder) if window == "collective" else as_one_sum(step, builder)


def heaviest_line(demand: Floats) -> float:
    return float(max(demand.sum(axis=0).max(), demand.sum(axis=1).max()))


def packet_time_s(demand: Floats, fabric: Fabric) -> float:
    """On an ideal packet network with the capacity of all the switches."""
    return heaviest_line(demand) * 8 / (fabric.switches * fabric.port_bandwidth_bps)


def worthwhile_runs(demands: Sequence[Floats], fabric: Fabric) -> list[slice]:
    """Runs of phases to merge. One that lasts less than a reconfiguration joins the one before, or the first."""
    large = [i for i, demand in enumerate(demands) if packet_time_s(demand, fabric) >= fabric.reconfiguration_delay_s]
    starts = [0, *large[1:]]
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], len(demands)])]


def merge(phases: Sequence[PhaseDemand]) -> PhaseDemand:
    names = tuple(name for phase in phases for name in phase.collectives)
    return PhaseDemand(names, np.sum([phase.bytes for phase in phases], axis=0))


def merge_small(phases: Sequence[PhaseDemand], fabric: Fabric) -> list[PhaseDemand]:
    return [merge(phases[run]) for run in worthwhile_runs([phase.bytes for phase in phases], fabric)]


def positions_in_plan(phases: Sequence[PhaseDemand], starts: Sequence[Collective | None]) -> list[int]:
    """Which of a plan's phases each of `phases` falls in. One begins when the collective that it names does."""
    position, found = {start: index for index, start in enumerate(starts)}, [0]
    for phase in phases:
        named = (position[name] for name in phase.collectives if position.get(name, 0) > found[-1])
        found.append(min(named, default=found[-1]))
    return found[1:]


def lined_up(phases: Sequence[PhaseDemand], starts: Sequence[Collective | None]) -> list[PhaseDemand]:
    summed = np.zeros((len(starts), *phases[0].bytes.shape))
    for phase, position in zip(phases, positions_in_plan(phases, starts)):
        summed[position] += phase.bytes
    return [PhaseDemand((start,) if start else (), demand) for start, demand in zip(starts, summed)]
