"""A described job as a run's steps. A stage's ranks share their calls, and steps share what routing leaves alone."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml
from msgspec.structs import replace

from spectra_torch.arrays import Floats
from spectra_torch.demand.programs import Lane, Program
from spectra_torch.demand.steps import JobStep, StepSource
from spectra_torch.files import write_atomically
from spectra_torch.jobs.blocks import Exchange, StageCall
from spectra_torch.jobs.compute import step_s
from spectra_torch.jobs.description import BYTES_OF, Job
from spectra_torch.jobs.mesh import Mesh
from spectra_torch.jobs.routing import SkewedRouting, whole_tokens
from spectra_torch.jobs.stage import calls_by_pipeline_rank
from spectra_torch.records.transfers import TRACE_FORMAT, RankHeader, RankStep

JOB_FILE = "job.yaml"
_ROUTING_FILE = "routing.npy"
NOTE = "this job is DESCRIBED and not measured: its traffic and its step's duration are modelled"


class _StageLane(NamedTuple):
    call: StageCall  # its first
    sizes: tuple[float, ...]
    exchanges: list[Exchange]  # the distinct ones, if routing is uneven
    row_of: tuple[int, ...]  # which of those each call is


def _lanes(calls: Sequence[StageCall], is_even: bool) -> tuple[tuple[int, ...], list[_StageLane]]:
    """Returns the lane of each call, and the lanes."""
    keys = [(call.op, call.group, call.offset, not is_even and call.exchange is not None) for call in calls]
    members = defaultdict(list)
    for key, call in zip(keys, calls):
        members[key].append(call)
    lanes = []
    for (*_, is_routed), own in members.items():
        rows: dict[Exchange, int] = {}
        row_of = tuple(rows.setdefault(call.exchange, len(rows)) for call in own if call.exchange and is_routed)
        lanes.append(_StageLane(own[0], tuple(call.bytes for call in own), list(rows), row_of))
    lane_of = {key: lane for lane, key in enumerate(members)}
    return tuple(lane_of[key] for key in keys), lanes


def save_job(job: Job, path: Path) -> None:
    """Writes the description in full to `path`, and any recorded routing beside it, so it needs no other file."""
    written = job.spelled_out().model_dump(mode="json", exclude_none=True)
    written["routing"].pop("file", None)
    if job.recorded_routing is not None:
        written["routing"] = {"file": _ROUTING_FILE}
        array = io.BytesIO()
        np.save(array, job.recorded_routing)
        write_atomically(path.with_name(_ROUTING_FILE), array.getvalue())
    write_atomically(path, yaml.safe_dump(written, sort_keys=False, default_flow_style=None).encode())


class DescribedJob(StepSource):
    def __init__(self, job: Job) -> None:
        self.job = job
        given = job.given
        self.world_size = given.ranks
        hosts = [f"h{host}" for host in range(-(-given.ranks // given.ranks_per_host))]
        self.headers = {
            rank: RankHeader(TRACE_FORMAT, rank, given.ranks, hosts[rank // given.ranks_per_host])
            for rank in range(given.ranks)
        }
        self.headers[0] = replace(self.headers[0], notes=(NOTE, *job.doubts()), estimated=True, described=True)
        self._is_even = given.parallelism.expert == 1 or not (given.routing.skew or job.recorded_routing is not None)
        self._routed_layers = sum(bool(layer.expert) for layer in job.model.layers)
        self._first: JobStep | None = None

    def count_steps(self) -> int:
        return self.job.steps

    def has_whole_step(self, first: int) -> bool:
        return first < self.job.steps

    def copy_into(self, run: Path) -> None:
        save_job(self.job, run / JOB_FILE)

    def steps(self, wanted: Callable[[int], bool] | None = None) -> Iterator[JobStep]:
        return map(self._step, filter(wanted or (lambda number: True), range(self.job.steps)))

    @cached_property
    def _step_s(self) -> float | None:
        return step_s(self.job)

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(self.job)

    @cached_property
    def _stages(self) -> list[tuple[tuple[int, ...], list[_StageLane]]]:
        return [_lanes(calls, self._is_even) for calls in calls_by_pipeline_rank(self.job, self._mesh)]

    @cached_property
    def _skewed(self) -> SkewedRouting:
        given, model = self.job.given, self.job.model
        return SkewedRouting(given.routing, self._routed_layers, model.experts, model.top_k, given.parallelism.expert)

    def _step(self, number: int) -> JobStep:
        record = RankStep(number, duration_s=self._step_s)
        if self._first is None:
            self._first = JobStep.of_programs(record, self._programs(number))
            return self._first
        return self._first.again(record, None if self._is_even else self._programs(number))

    def _dispatched(self, number: int) -> Floats:
        """Returns one microbatch's bytes [routed layer, sender, receiver]."""
        job, model, axes = self.job, self.job.model, self.job.given.parallelism
        if job.recorded_routing is None:
            weights = self._skewed.weights(number)
        else:
            layers = job.recorded_routing[number % len(job.recorded_routing)]
            weights = layers[np.arange(self._routed_layers) % len(layers)]
        tokens = job.tokens // axes.tensor
        # A recording is taken at its word, though its model may have had another top-k.
        picks = min(model.top_k, model.experts // axes.expert) if job.recorded_routing is None else model.top_k
        token_bytes = model.hidden * BYTES_OF[job.given.dtypes.activations]
        return whole_tokens(weights, tokens * model.top_k, tokens * picks) * token_bytes

    def _programs(self, number: int) -> dict[int, Program]:
        dispatched = None if self._is_even else self._dispatched(number)
        programs = {}
        for ranks, (order, lanes) in zip(self._mesh.by_stage.tolist(), self._stages):
            by_lane = [self._for_ranks(lane, ranks, dispatched) for lane in lanes]
            for index, rank in enumerate(ranks):
                programs[rank] = Program(order, tuple([lane[index] for lane in by_lane]))
        return dict(sorted(programs.items()))

    def _for_ranks(self, lane: _StageLane, ranks: list[int], dispatched: Floats | None) -> list[Lane]:
        op, name, _, offset, _ = lane.call
        group_of, position_of = self._mesh.groups(name)
        groups = [group_of[rank] for rank in ranks]
        if offset is not None:
            size = self._mesh.size(name)
            peers = (group.members[(position_of[rank] + offset) % size] for rank, group in zip(ranks, groups))
            return [Lane(op, group, peer, lane.sizes) for group, peer in zip(groups, peers)]
        if dispatched is None or not lane.exchanges:
            shared = {group: Lane(op, group, None, lane.sizes) for group in set(groups)}
            return [shared[group] for group in groups]
        matrices = [dispatched[layer].T if is_combine else dispatched[layer] for layer, is_combine in lane.exchanges]
        splits = np.stack(matrices, axis=1)  # [position, exchange, receiver]
        sizes = [tuple(own) for own in splits.sum(axis=2)[:, list(lane.row_of)].tolist()]
        calls = range(len(lane.row_of))
        return [
            Lane(op, group, None, sizes[position_of[rank]], calls, splits[position_of[rank]], lane.row_of)
            for rank, group in zip(ranks, groups)
        ]
