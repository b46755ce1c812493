"""Known demand, from a run or a matrix file: for looking at, planning and verifying."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config
from spectra_torch.errors import InputError, suggest
from spectra_torch.importers.tables.matrix import Matrices, Reading, in_racks, numbered_racks, open_matrices
from spectra_torch.planning.phases import PhaseDemand, as_one_sum, in_order, merge, merge_small
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.planner import Planner
from spectra_torch.planning.verify import fabric_faults, plan_faults
from spectra_torch.runs.folder import open_run
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic.demand import DemandBuilder
from spectra_torch.traffic.records import OPS, Collective, Group, pack_ranks, unpack_ranks
from spectra_torch.traffic.steps import JobStep
from spectra_torch.traffic.topology import ONE_RACK, one_rank_each, place
from spectra_torch.traffic.trace import Traces


def _is_named(group: Group, name: str) -> bool:
    is_list = re.fullmatch(r"\d+([-,:]\d+)+", name)
    return name == group.name or bool(is_list and sorted(unpack_ranks(name)) == sorted(group.members))


class RunDemand:
    """A run's matrices, step by step. `notices` grows as they are read."""

    def __init__(self, traces: Traces, config: Config, *, by_rank: bool = False) -> None:
        placement = one_rank_each(traces.headers) if by_rank else place(config.topology, traces.headers)
        self.traces, self.labels = traces, placement.racks
        self.builder = DemandBuilder(placement, traces.headers, config.capture.wire_model)
        self.notices = {notice: notice for notice in (*traces.notes, *placement.notices)}

    @property
    def wire_models(self) -> list[str]:
        return sorted(self.builder.models_used)

    def matrices(
        self, steps: Iterable[JobStep], ops: Sequence[str], groups: Sequence[str]
    ) -> Iterator[tuple[JobStep, Floats]]:
        """Only of `ops` and `groups`, where any are given. A group goes by its name or by its ranks."""
        ops = [op.strip().lower().replace("-", "_") for listed in ops for op in listed.split(",")]
        for op in set(ops).difference(OPS):
            raise InputError(f"--op: unknown op {op!r}: {suggest(op, OPS)}")
        for name in groups:
            self._check_group(name)
        chosen = cache(lambda group: not groups or any(_is_named(group, name) for name in groups))
        return (
            (step, self.builder.matrix(p for p in step.parts() if (not ops or p[2].op in ops) and chosen(p[1])))
            for step in steps
        )

    def _check_group(self, name: str) -> None:
        seen: set[Group] = set()
        for records in self.traces.steps():
            seen.update(group for record in records.values() for group in record.groups)
            if any(_is_named(group, name) for group in seen):
                return
        known = sorted(f"{group.name!r} (ranks {group.ranks})" for group in seen)
        raise InputError(f"--group: no group is {name!r}; the run has {', '.join(known[:20]) or 'none'}")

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
    split = in_order if config.planner.window == "collective" else as_one_sum
    phases = [PhaseDemand(phase.collectives, phase.bytes * scale) for phase in split(chosen, run.builder)]
    notices = list(run.notices.values())
    return KnownDemand(config, run.labels, phases, chosen.number, (*run.wire_models,), traces.estimated, notices)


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
    return KnownDemand(config, racks, phases, number, notices=[ONE_RACK] * (len(racks) == 1))


def known_demand(
    source: Path, step: int | None, reading: Reading, config_file: Path | None, flags: Mapping[str, object]
) -> KnownDemand:
    if source.is_dir():
        return _from_run(*open_run(source, config_file, flags), step, reading.scale)
    config = load_config(config_file, flags)
    with open_matrices(source, reading) as matrices:
        return _from_matrices(matrices, config, step)


def verify_plan(
    plan: Plan,
    source: Path | None,
    step: int | None,
    reading: Reading,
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
    known = known_demand(source, plan.step if step is None else step, reading, config_file, flags)
    if sorted(known.racks) != sorted(plan.racks):
        return faults + plan_faults(plan, known.bytes)
    order = [known.racks.index(rack) for rack in plan.racks]
    return faults + plan_faults(plan, known.bytes[order][:, order])
