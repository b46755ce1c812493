"""All the calls of a pipeline rank in one step, in order."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from spectra_torch.jobs.description import BYTES_OF
from spectra_torch.jobs.job import Job
from spectra_torch.jobs.mesh import GroupName, Mesh
from spectra_torch.jobs.pipeline import Action, schedule
from spectra_torch.jobs.stage.blocks import Blocks, StageCall
from spectra_torch.jobs.stage.fsdp import FullySharded
from spectra_torch.jobs.stage.sharding import Calls, Replicated, Stage

_SCALAR_BYTES = 4


def _stages(job: Job, blocks: Blocks) -> list[Stage]:
    bounds = pairwise(accumulate(job.layers_per_stage, initial=0))
    stages = [[blocks.layer(index) for index in range(first, end)] for first, end in bounds]
    stages[0].insert(0, blocks.embedding())
    stages[-1].append(blocks.output())
    return list(stages)


def _gradient_norm_groups(job: Job) -> list[GroupName]:
    if job.is_megatron:
        return ["world"]
    of_experts: list[GroupName] = ["expert_data", "expert"] if job.given.parallelism.expert > 1 else []
    return [*of_experts, "data", "tensor", "pipeline"]


class _PipelineRank:
    def __init__(self, job: Job, mesh: Mesh, blocks: Blocks, stages: Sequence[Stage], rank: int) -> None:
        self._job = job
        self._blocks = blocks
        self._stages = stages
        self._rank = rank
        self._ranks = job.given.parallelism.pipeline
        tied = [stages[0][0], stages[0][-1]] if job.model.is_tied and self._ranks == 1 else []
        self._sharding = FullySharded(job, mesh, tied) if job.uses_fsdp else Replicated(job, mesh)

    def calls(self, actions: Sequence[Action]) -> Calls:
        job, own = self._job, self._stages[self._rank :: self._ranks]
        if not job.is_megatron:  # the last step's loss for the log, and counts of tokens
            yield from (StageCall("all_reduce", "data", size) for size in (4, 4, 8, 8))
        yield from self._work(actions)
        yield from self._sharding.before_optimizer(own)
        if job.model.is_tied and self._rank in (0, self._ranks - 1):
            (embedding,) = self._blocks.local((self._blocks.vocabulary,))
            yield StageCall("all_reduce", "embedding", embedding.size * BYTES_OF[job.given.dtypes.gradients])
        yield from (StageCall("all_reduce", group, _SCALAR_BYTES) for group in _gradient_norm_groups(job))
        yield from self._sharding.after_optimizer(own)

    def _work(self, actions: Sequence[Action]) -> Calls:
        sharding = self._sharding
        for kind, number, _ in actions:
            stage = self._stages[number]
            match kind:
                case "send" | "recv":
                    offset = number % self._ranks - self._rank
                    yield StageCall(kind, "pipeline", self._blocks.bytes_between_stages, offset)
                case "forward":
                    yield from sharding.forward(stage)
                case "backward":
                    yield from sharding.backward(stage)
                case "gather":
                    yield from sharding.gather(stage)
                case "release":
                    sharding.release(stage)
                case "reduce":
                    yield from sharding.after_last_backward(stage)


def calls_by_pipeline_rank(job: Job, mesh: Mesh) -> Iterator[list[StageCall]]:
    """Without those on a group of one."""
    blocks, given = Blocks(job), job.given
    stages = _stages(job, blocks)
    for rank, actions in enumerate(schedule(given.parallelism.pipeline, job.stages_per_rank, given.microbatches)):
        calls = _PipelineRank(job, mesh, blocks, stages, rank).calls(actions)
        yield [call for call in calls if mesh.size(call.group) > 1]
