"""Known demand, from a run or a matrix file: for looking at, planning and verifying."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from spectra_torch.config import Config
from spectra_torch.config_file import load_config
from spectra_torch.control.run_folder import open_run
from spectra_torch.errors import InputError
from spectra_torch.importers.matrix import read_matrix
from spectra_torch.planning.phases import PhaseDemand, as_one_sum, in_order, merge, merge_small
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.planning.verify import fabric_faults, plan_faults
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.demand import DemandBuilder
from spectra_torch.traffic.steps import JobStep
from spectra_torch.traffic.topology import one_rank_each, place
from spectra_torch.traffic.trace import Traces


class RunDemand:
    """A run's matrices, step by step. `notices` grows as they are read."""

    def __init__(self, traces: Traces, config: Config, *, by_rank: bool = False) -> None:
        placement = one_rank_each(traces.headers) if by_rank else place(config.topology, traces.headers)
        self.traces, self.labels = traces, placement.racks
        self.builder = DemandBuilder(placement, traces.headers, config.capture.wire_model)
        self.notices = {notice: notice for notice in placement.notices}

    def steps(self, wanted: Callable[[int], bool] | None = None) -> Iterator[JobStep]:
        for records in self.traces.steps(wanted):
            step = JobStep(records, self.traces.world_size)
            self.notices = step.warnings() | self.notices
            yield step

    def step(self, number: int | None) -> JobStep:
        """That step, or the last whole one."""
        count = self.traces.count_steps()
        numbers = {count - 2, count - 1} if number is None else {number}
        found = list(self.steps(numbers.__contains__))
        if not found:
            have = f"its steps are 0 to {count - 1}" if count else "it holds no step"
            raise InputError(f"the run has no step {number or 0}: {have}")
        return found[0] if found[-1].partial else found[-1]


@dataclass(frozen=True)
class KnownDemand:
    config: Config
    racks: tuple[str, ...]
    phases: list[PhaseDemand]
    step: int = 0
    wire_models: tuple[str, ...] = ()
    notices: list[str] = field(default_factory=list)

    @property
    def bytes(self) -> Floats:
        return merge(self.phases).bytes

    def plan(self) -> Plan:
        made = Planner(self.config, self.racks).for_demand(self.step, merge_small(self.phases, self.config.fabric))
        return replace(made, wire_models=self.wire_models)


def known_demand(
    source: Path, step: int | None, scale: float, config_file: Path | None, flags: Mapping[str, object]
) -> KnownDemand:
    if not 0 < scale < 1e100:
        raise InputError(f"--scale must be a positive number, not {scale}")
    if source.is_dir():
        traces, config = open_run(source, config_file, flags)
        run = RunDemand(traces, config)
        chosen = run.step(step)
        split = in_order if config.planner.window == "collective" else as_one_sum
        phases = [PhaseDemand(phase.collectives, phase.bytes * scale) for phase in split(chosen, run.builder)]
        models = tuple(sorted(run.builder.models_used))
        return KnownDemand(config, run.labels, phases, chosen.number, models, list(run.notices.values()))
    config = load_config(config_file, flags)
    table = read_matrix(source).in_racks(config.topology.ranks_per_rack)
    return KnownDemand(config, table.labels, [PhaseDemand((), table.bytes * scale)], step or 0)


def verify_plan(
    plan: Plan,
    source: Path | None,
    step: int | None,
    scale: float,
    config_file: Path | None,
    flags: Mapping[str, object],
) -> list[str]:
    """The plan's faults: in itself, on the fabric as far as the user describes one, and against the demand."""
    if faults := plan_faults(plan):
        return faults
    own = {
        "switches": max(len(plan.phases[0].switches), 1),
        "bandwidth": f"{plan.port_bandwidth_bps!r}bps",
        "delay": f"{plan.reconfiguration_delay_s!r}s",
    }
    fabric = load_config(config_file, flags, load_config(None, own)).fabric
    faults = fabric_faults(plan, fabric.switches, fabric.port_bandwidth_bps, fabric.reconfiguration_delay_s)
    if source is None:
        return faults
    known = known_demand(source, plan.step if step is None else step, scale, config_file, flags)
    if sorted(known.racks) != sorted(plan.racks):
        return faults + plan_faults(plan, known.bytes)
    order = [known.racks.index(rack) for rack in plan.racks]
    return faults + plan_faults(plan, known.bytes[order][:, order])
