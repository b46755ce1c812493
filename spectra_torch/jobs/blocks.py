"""The calls that one microbatch makes within a part of the model, for tensor, context and expert parallelism."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from spectra_torch.jobs.description import BYTES_OF, Job
from spectra_torch.jobs.mesh import GroupName
from spectra_torch.jobs.model import Layer, Weight, Weights
from spectra_torch.records.transfers import Op

_MEGATRON_VOCABULARY_MULTIPLE = 128
_FLOAT_BYTES = 4
_COUNT_BYTES = 8


class Exchange(NamedTuple):
    layer: int  # among those that have experts
    is_combine: bool


class StageCall(NamedTuple):
    """A call that every rank of a stage makes, each on its own group of that name."""

    op: Op
    group: GroupName
    bytes: float
    offset: int | None = None  # from a rank's position in the group to its peer's
    exchange: Exchange | None = None  # the routing that gives its splits


class Passes(NamedTuple):
    forward: list[StageCall]
    backward: list[StageCall]


def _in_turn(*parts: Passes) -> Passes:
    forward = [call for part in parts for call in part.forward]
    return Passes(forward, [call for part in reversed(parts) for call in part.backward])


@dataclass(frozen=True, eq=False)
class Block:
    """What data parallelism handles as one. Weights are one rank's, before any sharding over data."""

    kind: Literal["embedding", "layer", "output"]
    passes: Passes
    weights: Weights
    expert_weights: Weights = ()  # only those that have data-parallel groups of their own
    loss: tuple[StageCall, ...] = ()


class Blocks:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._model = job.model
        self._axes = job.given.parallelism
        self._number_bytes = BYTES_OF[job.given.dtypes.activations]
        self._activations = job.tokens * job.model.hidden * self._number_bytes
        multiple = _MEGATRON_VOCABULARY_MULTIPLE * self._axes.tensor if job.is_megatron else 1
        self.vocabulary = Weight(-(-job.model.vocabulary // multiple) * multiple, job.model.hidden, "rows")

    @property
    def bytes_between_stages(self) -> int:
        return self._activations // (self._axes.tensor if self._job.given.sequence_parallel else 1)

    def local(self, weights: Weights) -> Weights:
        return tuple(weight.on_one_of(self._axes.tensor) for weight in weights)

    def embedding(self) -> Block:
        positions = (Weight(self._model.positions, self._model.hidden),) if self._model.positions else ()
        return Block("embedding", self._leaving(), self.local((self.vocabulary, *positions)))

    def output(self) -> Block:
        """Returns the output block. A tied one has its own copy in a pipeline, and in torchtitan's FSDP."""
        has_copy = self._axes.pipeline > 1 or (self._job.uses_fsdp and self._job.loss_chunks > 1)
        is_shared = self._model.is_tied and not has_copy
        weights = self.local(self._model.final_norm + (() if is_shared else (self.vocabulary,)))
        chunks = self._job.loss_chunks
        # Over a cut vocabulary, the loss needs each token's largest logit, their sum, and its target's.
        loss = (StageCall("all_reduce", "tensor", self._job.tokens * _FLOAT_BYTES / chunks),) * 3 * chunks
        return Block("output", self._entering(), weights, loss=loss)

    def layer(self, index: int) -> Block:
        layer, axes = self._model.layers[index], self._axes
        attention = self._around(self._attention())
        if layer.expert:
            feed_forward = self._experts(layer, sum(bool(earlier.expert) for earlier in self._model.layers[:index]))
        else:
            feed_forward = self._around()
        forward, backward = _in_turn(attention, feed_forward)
        passes = Passes(forward, self._with_recomputation(forward, backward))
        own_experts = self._model.experts // axes.expert
        cut = (weight.on_one_of(self._job.expert_tensor) for weight in layer.expert)
        experts = tuple(Weight(own_experts * weight.rows, weight.columns, "rows") for weight in cut)
        if (axes.expert, self._job.expert_tensor) == (1, axes.tensor):
            return Block("layer", passes, self.local(layer.weights) + experts)
        return Block("layer", passes, self.local(layer.weights), experts)

    def _with_recomputation(self, forward: list[StageCall], backward: list[StageCall]) -> list[StageCall]:
        """Returns the backward pass with the forward calls that it repeats.

        torchtitan's selective policy means to save what collectives return, but in traces it repeats them all.
        """
        job = self._job
        if job.given.recompute == "none":
            return backward
        if job.is_megatron:  # its selective policy runs only attention's core again
            return [call for call in forward if job.given.recompute == "full" or call.group == "context"] + backward
        # It begins only once a saved tensor is needed, and a gather of the output's gradient needs none.
        before = int(backward[:1] == self._on_tensor("all_gather"))
        return backward[:before] + forward + backward[before:]

    def _on_tensor(self, *ops: Op) -> list[StageCall]:
        return [StageCall(op, "tensor", self._activations) for op in ops]

    def _entering(self) -> Passes:
        """Returns the calls on entering cut layers. Megatron keeps only its part of their input, and gathers again."""
        if not self._job.given.sequence_parallel:
            return Passes([], self._on_tensor("all_reduce"))
        again = self._on_tensor("all_gather") if self._job.is_megatron else []
        return Passes(self._on_tensor("all_gather"), again + self._on_tensor("reduce_scatter"))

    def _leaving(self) -> Passes:
        if not self._job.given.sequence_parallel:
            return Passes(self._on_tensor("all_reduce"), [])
        return Passes(self._on_tensor("reduce_scatter"), self._on_tensor("all_gather"))

    def _around(self, *inner: Passes) -> Passes:
        return _in_turn(self._entering(), *inner, self._leaving())

    def _attention(self) -> Passes:
        """Returns context parallelism's calls: torchtitan gathers keys and values, and Megatron passes them round."""
        model, ranks = self._model, self._axes.context
        a_head = self._job.tokens * model.key_value_heads // self._axes.tensor * self._number_bytes
        sizes = a_head * model.key_size, a_head * model.value_size
        if not self._job.is_megatron:
            forward = [StageCall("all_gather", "context", ranks * size) for size in sizes]
            return Passes(forward, [call._replace(op="reduce_scatter") for call in reversed(forward)])

        def passed_on(size: int, way: int) -> list[StageCall]:
            return [StageCall("send", "context", size, way), StageCall("recv", "context", size, -way)]

        size = sum(sizes)
        return Passes(passed_on(size, 1) * (ranks - 1), passed_on(2 * size, -1) * (ranks - 1) + passed_on(size, -1))

    def _experts(self, layer: Layer, number: int) -> Passes:
        job = self._job
        shared = [self._around()] if layer.has_shared_expert else []
        if self._axes.expert == 1 and not job.is_megatron:
            return self._around(*(self._leaving() for _ in shared))
        size = self._activations // self._axes.tensor * self._model.top_k
        dispatch, combine = (
            StageCall("all_to_all", "expert", size, None, Exchange(number, way)) for way in (False, True)
        )
        # The ranks that share an expert gather its tokens. That is sized as if routing were even.
        within = [StageCall(op, "expert_tensor", size * job.expert_tensor) for op in ("all_gather", "reduce_scatter")]
        there_and_back = [dispatch, *within, combine]
        counts = StageCall("all_to_all", "expert", self._model.experts * _COUNT_BYTES)
        if job.is_megatron:
            counts = StageCall("all_gather", "expert", counts.bytes * self._axes.expert)
        routed = Passes([counts, *there_and_back], there_and_back)
        return _in_turn(*shared, routed) if job.is_megatron else _in_turn(routed, *shared)
