"""One step's demand, from a run or a matrix file, and a plan for it."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from spectra_torch.analysis.run_demand import RunDemand
from spectra_torch.config.flags import Overrides
from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config
from spectra_torch.demand.compiling import graph_of
from spectra_torch.demand.graph import StepGraph, chain
from spectra_torch.demand.matrix import Demand
from spectra_torch.demand.racks import ONE_RACK
from spectra_torch.demand.rounds import Round, Rounds, in_order
from spectra_torch.demand.steps import StepSource
from spectra_torch.errors import InputError
from spectra_torch.importers.stored_runs import open_run
from spectra_torch.importers.tables.cells import MatrixOptions
from spectra_torch.importers.tables.matrix import Matrices, in_racks, numbered_racks, open_matrices
from spectra_torch.loop.timing import Bench, Played, StepLabel, WithHindsight, left_by
from spectra_torch.plan.format import Plan
from spectra_torch.planner.rehearsal import Timelines
from spectra_torch.planner.schedules import RoundScheduler
from spectra_torch.records.transfers import Collective, pack_ranks
from spectra_torch.scheduling.limits import check_density


@dataclass(frozen=True, kw_only=True)
class KnownDemand:
    config: Config
    racks: tuple[str, ...]
    rounds: Rounds  # in order
    graph: StepGraph
    step: int
    step_s: float | None = None
    wire_models: tuple[str, ...] = ()
    estimated: bool = False
    described: bool = False
    layout: str | None = None  # how a matrix file was read
    notices: list[str] = field(default_factory=list)

    @cached_property
    def bench(self) -> Bench:
        scheduler = RoundScheduler(self.config.fabric, self.config.planner.method)
        return Bench(self.config, self.racks, scheduler, Timelines())

    def plan(self, window: str) -> Played:
        """Returns a plan for the step in order, or for its sum, and its play against just that."""
        is_summed = window != "collective"
        rounds = Rounds.one_sum(self.rounds.summed()) if is_summed else self.rounds
        hindsight = WithHindsight(self.bench, unsignalled=is_summed)
        plan, timeline = hindsight.play(StepLabel(self.step, self.step_s), rounds, None if is_summed else self.graph)
        labelled = replace(plan, wire_models=self.wire_models, estimated=self.estimated, described=self.described)
        return Played(labelled, timeline)

    def play(self, plan: Plan) -> Played:
        """Returns the whole step on a plan that is played step after step."""
        return self.bench.play(StepLabel(self.step, self.step_s), self.graph, plan, left_by(plan))


def _from_run(traces: StepSource, config: Config, step: int | None, scale: float) -> KnownDemand:
    run = RunDemand(traces, config)
    chosen = run.step(step)
    unscaled = in_order(chosen, run.builder)
    scaled = {demand: demand.scaled(scale) for demand in unscaled.counts}
    rounds = [Round(each.starts_with, scaled[each.demand], each.number) for each in unscaled.rounds]
    ordered = Rounds(unscaled.n, rounds, unscaled.number_of)
    return KnownDemand(
        config=config,
        racks=run.labels,
        rounds=ordered,
        graph=graph_of(chosen, run.builder) if scale == 1 else chain(ordered),
        step=chosen.number,
        step_s=chosen.duration_s,
        wire_models=tuple(run.wire_models),
        estimated=traces.estimated,
        described=traces.described,
        notices=list(run.notices.values()),
    )


def _from_matrices(matrices: Matrices, config: Config, step: int | None) -> KnownDemand:
    last = matrices.step_count - 1
    number = last if step is None else step
    if 0 < last < number:
        raise InputError(f"it has no step {number}: its steps are 0 to {last}")
    per_rack = config.topology.ranks_per_rack or 1
    chosen = next(islice(matrices.steps, min(number, last), None))
    demands = []
    for matrix in chosen:
        between_racks = in_racks(matrix, per_rack)
        check_density(between_racks)
        demands.append(Demand.of(between_racks))
    # Named as an import of the same file would name them.
    group = pack_ranks(range(len(matrices.labels)))
    starts = {Collective("all_to_all", "matrix", group, index): index for index in range(len(demands))}
    rounds = [Round(start, demands[index], index) for start, index in starts.items() if demands[index]]
    n = demands[0].n
    ordered = Rounds(n, rounds, starts.get)
    return KnownDemand(
        config=config,
        racks=matrices.labels if per_rack == 1 else numbered_racks(n),
        rounds=ordered,
        graph=chain(ordered),
        step=number,
        layout=matrices.layout,
        notices=[*matrices.notes, *([ONE_RACK] if n == 1 else [])],
    )


def known_demand(source: Path, step: int | None, reading: MatrixOptions, overrides: Overrides) -> KnownDemand:
    """That step of a run or a matrix file, or by default its last whole one."""
    if source.is_dir():
        return _from_run(*open_run(source, overrides), step, reading.scale)
    config = load_config(overrides.file, overrides.flags)
    with open_matrices(source, reading.grouped_by(config.topology.ranks_per_rack)) as matrices:
        return _from_matrices(matrices, config, step)
