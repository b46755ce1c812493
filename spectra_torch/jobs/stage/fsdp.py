"""FSDP2 as torchtitan sets it up, which also makes its HSDP and its DDP. Each block is a unit."""

from collections.abc import Iterator, Sequence

from spectra_torch.jobs.job import Job
from spectra_torch.jobs.mesh import GroupName, Mesh
from spectra_torch.jobs.model import Weights, size_of
from spectra_torch.jobs.stage.blocks import Block, StageCall
from spectra_torch.jobs.stage.sharding import Calls, Replicated, Stage


class FullySharded(Replicated):
    """Without a pipeline, a block's weights are gathered for each pass and its gradients reduced after each backward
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
        """torchtitan's loss runs the output layer's forward and backward passes itself, a chunk at a time."""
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
        """Each weight's rows are padded to a multiple of the group."""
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
