"""One step's demand, from a run or a matrix file, and a plan for it."""

from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from spectra_torch.config.flags import Overrides
from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config
from spectra_torch.errors import InputError
from spectra_torch.importers.tables.matrix import Matrices, Reading, in_racks, numbered_racks, open_matrices
from spectra_torch.offline.run_demand import RunDemand
from spectra_torch.planning.phases import PhaseDemand, merge, merge_small, phases_for
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.runs.folder import open_run
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.records import Collective, pack_ranks
from spectra_torch.traffic.topology import ONE_RACK
from spectra_torch.traffic.trace import Traces


@dataclass(frozen=True)
class KnownDemand:
    config: Config
    racks: tuple[str, ...]
    phases: list[PhaseDemand]
    step: int = 0
    wire_models: tuple[str, ...] = ()
    estimated: bool = False
    notices: list[str] = field(default_factory=list)

    @property
    def bytes(self) -> Floats:
        return merge(self.phases).bytes

    def plan(self) -> Plan:
        made = Planner(self.config, self.racks).for_demand(self.step, merge_small(self.phases, self.config.fabric))
        return replace(made, wire_models=self.wire_models, estimated=self.estimated)


def _from_run(traces: Traces, config: Config, step: int | None, scale: float) -> KnownDemand:
    run = RunDemand(traces, config)
    chosen = run.step(step)
    unscaled = phases_for(config.planner.window, chosen, run.builder)
    phases = [PhaseDemand(phase.collectives, phase.bytes * scale) for phase in unscaled]
    notices = list(run.notices.values())
    return KnownDemand(config, run.labels, phases, chosen.number, tuple(run.wire_models), traces.estimated, notices)


def _from_matrices(matrices: Matrices, config: Config, step: int | None) -> KnownDemand:
    last, per_rack = matrices.step_count - 1, config.topology.ranks_per_rack or 1
    number = last if step is None else step
    if 0 < last < number:
        raise InputError(f"it has no step {number}: its steps are 0 to {last}")
    demands = [in_racks(matrix, per_rack) for matrix in next(islice(matrices.steps, min(number, last), None))]
    group = pack_ranks(range(len(matrices.labels)))
    phases = [
        PhaseDemand((Collective("all_to_all", "matrix", group, at),), demand) for at, demand in enumerate(demands)
    ]
    if config.planner.window == "iteration":
        phases = [PhaseDemand((), merge(phases).bytes)]
    racks = matrices.labels if per_rack == 1 else numbered_racks(len(demands[0]))
    return KnownDemand(config, racks, phases, number, notices=[ONE_RACK] if len(racks) == 1 else [])


def known_demand(source: Path, step: int | None, reading: Reading, overrides: Overrides) -> KnownDemand:
    if source.is_dir():
        return _from_run(*open_run(source, overrides), step, reading.scale)
    config = load_config(overrides.file, overrides.flags)
    with open_matrices(source, reading) as matrices:
        return _from_matrices(matrices, config, step)
