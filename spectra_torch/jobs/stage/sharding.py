"""Data parallelism: the calls that gather weights and reduce gradients, placed among a stage's own."""

from collections.abc import Iterator, Sequence

from spectra_torch.jobs.description import BYTES_OF
from spectra_torch.jobs.job import Job
from spectra_torch.jobs.mesh import GroupName, Mesh
from spectra_torch.jobs.model import size_of
from spectra_torch.jobs.stage.blocks import Block, StageCall
from spectra_torch.records.transfers import Op

Stage = Sequence[Block]
Calls = Iterator[StageCall]


class Replicated:
    """Every rank has its weights whole. Gradients are reduced once, after the step's last backward pass.

    For one pipeline rank and one step. Its methods are called in the order of the work, and yield what that calls.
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
