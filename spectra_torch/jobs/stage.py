"""All the calls of a pipeline rank in one step, in order: its blocks' own, with data parallelism's among them."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from spectra_torch.jobs.blocks import Block, Blocks, StageCall
from spectra_torch.jobs.description import BYTES_OF, Job
from spectra_torch.jobs.mesh import GroupName, Mesh
from spectra_torch.jobs.model import Weights, size_of
from spectra_torch.jobs.pipeline import Action, actions_by_rank
from spectra_torch.records.transfers import Op

Stage = Sequence[Block]
Calls = Iterator[StageCall]
_SCALAR_BYTES = 4


class Replicated:
    """Data parallelism with whole weights on every rank. Gradients are reduced after the last backward pass.

    It serves one pipeline rank for one step. Each method stands for a piece of work, and yields the calls made in it.
    """

    def __init__(self, job: Job, mesh: Mesh) -> None:
        self._job = job
        self._mesh = mesh
        self._weight_bytes = BYTES_OF[job.given.dtypes.parameters]
        self._gradient_bytes = BYTES_OF[job.given.dtypes.gradients]

    def gather(self, blocks: Sequence[Block]) -> Calls:
        yield from ()

    def release(self, blocks: Sequence[Block]) -> None:
        pass

    def forward(self, stage: Stage) -> Calls:
        for block in stage:
            yield from (*block.passes.forward, *block.loss)

    def backward(self, stage: Stage) -> Calls:
        for block in reversed(stage):
            yield from block.passes.backward

    def after_last_backward(self, stage: Stage) -> Calls:
        yield from ()

    def before_optimizer(self, stages: Sequence[Stage]) -> Calls:
        op: Op = "all_reduce" if self._job.sharding == "ddp" else "reduce_scatter"
        for stage in stages:
            yield from (StageCall(op, group, size * self._gradient_bytes) for group, size in _buffers(stage))
        # Under sequence parallelism, each tensor rank has seen other tokens with the weights that they all have.
        whole = sum(weight.size for stage in stages for block in stage for weight in block.weights if not weight.cut)
        if whole and self._job.given.sequence_parallel:
            yield StageCall("all_reduce", "tensor", whole * self._gradient_bytes)

    def after_optimizer(self, stages: Sequence[Stage]) -> Calls:
        if self._job.sharding == "distributed-optimizer":
            for stage in stages:
                yield from (
                    StageCall("all_gather", group, size * self._weight_bytes) for group, size in _buffers(stage)
                )


def _buffers(stage: Stage) -> list[tuple[GroupName, int]]:
    dense = sum(size_of(block.weights) for block in stage)
    experts = sum(size_of(block.expert_weights) for block in stage)
    return [("data", dense), ("expert_data", experts)] if experts else [("data", dense)]


class FullySharded(Replicated):
    """FSDP2 as torchtitan sets it up, which also makes its HSDP and its DDP. Each block is a unit.

    Without a pipeline, a block's weights are gathered for each pass and its gradients reduced after each backward
    pass. With one, they stay gathered, and gradients are reduced once a step.
    """

    def __init__(self, job: Job, mesh: Mesh, tied: Sequence[Block]) -> None:
        super().__init__(job, mesh)
        self._tied = tied  # they are gathered as one
        self._has_pipeline = job.given.parallelism.pipeline > 1
        self._prefetches_forward = job.given.parallelism.expert > 1
        self._chunks_loss = job.loss_chunks > 1
        self._gathered: set[Block] = set()

    def gather(self, blocks: Sequence[Block]) -> Calls:
        for block in blocks:
            if block in self._gathered or self._job.sharding == "ddp":
                continue
            unit = self._tied if block in self._tied else [block]
            self._gathered.update(unit)
            weights = tuple(weight for each in unit for weight in each.weights)
            for group, size in self._sharded(weights, block.expert_weights):
                yield StageCall("all_gather", group, size * self._weight_bytes)

    def release(self, blocks: Sequence[Block]) -> None:
        self._gathered.difference_update(blocks)

    def forward(self, stage: Stage) -> Calls:
        for index, block in enumerate(stage):
            yield from self.gather(stage[index : index + 1 + self._prefetches_forward])
            yield from block.passes.forward
            if block.kind == "output":
                yield from self._loss(block)
            elif not self._has_pipeline:
                self.release([block])

    def _loss(self, output: Block) -> Calls:
        """Yields the loss's calls. torchtitan's runs the output layer's two passes itself, a chunk at a time."""
        if not self._chunks_loss:
            yield from output.loss
            return
        self.release([output])
        yield from self.gather([output])
        yield from output.loss
        yield from self._reduce(tuple(weight for weight in output.weights if weight.cut))
        self.release([output])

    def backward(self, stage: Stage) -> Calls:
        for index in reversed(range(len(stage))):
            block = stage[index]
            yield from self.gather([block])
            yield from reversed(list(self.gather(stage[index - 1 : index])))
            yield from block.passes.backward
            if not self._has_pipeline:
                self.release([block])
                yield from self._finish(block)

    def after_last_backward(self, stage: Stage) -> Calls:
        if self._has_pipeline:
            for block in stage:
                yield from self._finish(block)

    def before_optimizer(self, stages: Sequence[Stage]) -> Calls:
        yield from ()

    def after_optimizer(self, stages: Sequence[Stage]) -> Calls:
        yield from ()

    def _finish(self, block: Block) -> Calls:
        is_done_by_loss = block.kind == "output" and self._chunks_loss
        weights = tuple(weight for weight in block.weights if not (is_done_by_loss and weight.cut))
        whole = (weight for weight in weights if weight.cut is None and self._job.given.sequence_parallel)
        dense = [StageCall("all_reduce", "tensor", weight.size * self._weight_bytes) for weight in whole]
        dense += self._reduce(weights)
        experts = list(self._reduce((), block.expert_weights))
        yield from dense + experts if self._has_pipeline else experts + dense

    def _sharded(self, weights: Weights, expert_weights: Weights) -> Iterator[tuple[GroupName, int]]:
        """Yields each group with its count of numbers. Each weight's rows are padded to a multiple of the group."""
        groups: tuple[GroupName, ...] = (
            ("shard", "expert_shard") if self._job.sharding == "hsdp" else ("data", "expert_data")
        )
        for group, own in zip(groups, (weights, expert_weights)):
            if own:
                ranks = 1 if self._job.sharding == "ddp" else self._mesh.size(group)
                yield group, ranks * size_of(tuple(weight._replace(cut="rows").on_one_of(ranks) for weight in own))

    def _reduce(self, weights: Weights, expert_weights: Weights = ()) -> Calls:
        for group, count in self._sharded(weights, expert_weights):
            size = count * self._gradient_bytes
            yield StageCall("all_reduce" if self._job.sharding == "ddp" else "reduce_scatter", group, size)
            if self._job.sharding == "hsdp":
                yield StageCall("all_reduce", "replicate", size // self._mesh.size(group))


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
    """Yields each pipeline rank's calls, less those on a group of one."""
    blocks, given = Blocks(job), job.given
    stages = _stages(job, blocks)
    for rank, actions in enumerate(
        actions_by_rank(given.parallelism.pipeline, job.stages_per_rank, given.microbatches)
    ):
        calls = _PipelineRank(job, mesh, blocks, stages, rank).calls(actions)
        yield [call for call in calls if mesh.size(call.group) > 1]
