"""A job's description: its keys, which docs/jobs.md explains, their defaults, and what cannot be run."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, model_validator

from spectra_torch.arrays import Floats
from spectra_torch.config.schema import Cluster
from spectra_torch.config.sections import AnyCase, Count, Seconds, Section
from spectra_torch.errors import InputError
from spectra_torch.jobs.model import Model
from spectra_torch.jobs.pipeline import deal_layers, microbatches_a_turn
from spectra_torch.records.transfers import MAX_RANKS
from spectra_torch.units import counted

JOB_FORMAT = 1
Axis = Literal["tensor", "context", "data", "pipeline"]
# Innermost first. torchtitan and Megatron agree.
AXES: tuple[Axis, ...] = ("tensor", "context", "data", "pipeline")
OverlapAxis = Literal["tensor", "context", "data", "pipeline", "expert"]
Sharding = Literal["ddp", "distributed-optimizer", "fsdp", "hsdp"]
BYTES_OF = {"float32": 4, "bfloat16": 2, "float16": 2, "float8": 1}
_SHORT_NAMES = {"fp32": "float32", "bf16": "bfloat16", "fp16": "float16", "fp8": "float8"}
LEAST_TFLOPS, MOST_TFLOPS = 1e-6, 1e9
_MAX_STEPS = 100_000
_MAX_TOKENS = 10**9  # far past any real sequence or microbatch, and short of overflowing a size
# Two blind steps, two planned from them, and two that count.
_DEFAULT_STEPS = 6
_TORCHTITAN_LOSS_CHUNKS = 8
# Layers times microbatches. Each is about ten calls, and a million calls take some ten seconds to put in order.
_MAX_LAYER_PASSES = 200_000
# Routed layers times the square of the expert ranks. As shares, this is 400 MB.
_MAX_ROUTING_CELLS = 50_000_000


def _in_full(value: object) -> object:
    return _SHORT_NAMES.get(value, value) if isinstance(value, str) else value


def _as_sharding(value: object) -> object:
    if not isinstance(value, str):
        return value
    hyphenated = value.replace("_", "-").replace(" ", "-")
    return {"zero1": "distributed-optimizer", "zero3": "fsdp"}.get(hyphenated.replace("-", ""), hyphenated)


def _none_if_off(value: object) -> object:
    return "none" if value is None or value is False else value


def _as_list(value: object) -> object:
    """Returns `none` as no axes, and one word as a list of it."""
    if isinstance(value, str):
        return [] if value.strip().lower() == "none" else [value]
    if not isinstance(value, list | tuple):
        raise InputError(f"expected a list of axes, such as [data, pipeline] or [], not {value!r}")
    return value


Dtype = Annotated[Literal["float32", "bfloat16", "float16", "float8"], BeforeValidator(_in_full), AnyCase]


class Parallelism(Section):
    tensor: Count = 1
    context: Count = 1
    pipeline: Count = 1
    data: Count | None = None  # only checked, since the other axes settle it
    expert: Count = 1
    expert_tensor: Count | None = None
    replicate: Count = 1


class Dtypes(Section):
    parameters: Dtype = "bfloat16"
    gradients: Dtype = "float32"
    activations: Dtype = "bfloat16"


class Routing(Section):
    # At 3, a layer's hottest expert already gets all that top-k allows it.
    skew: Annotated[float, Field(ge=0, le=10)] = 0.0
    # On real routing, a pair's bytes move by 1% to 2% between samples once the router has settled.
    drift: Annotated[float, Field(ge=0, le=10)] = 0.02
    seed: Annotated[int, Field(ge=0)] = 0
    file: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _even(cls, value: Any) -> Any:
        return {} if isinstance(value, str) and value.lower() == "even" else value

    @model_validator(mode="after")
    def _one_source(self) -> "Routing":
        if self.file and self.skew:
            raise InputError("give either a skew or a file")
        return self


class Description(Section):
    """The keys as given. A default that depends on other keys is None here, and `Job` fills it in."""

    format: int = JOB_FORMAT
    framework: Annotated[Literal["torchtitan", "megatron"], AnyCase] = "torchtitan"
    model: Any
    ranks: Annotated[Count, Field(le=MAX_RANKS)]
    ranks_per_host: Count = 8
    ranks_per_rack: Count | None = None
    sequence_length: Annotated[Count, Field(le=_MAX_TOKENS)]
    microbatch_size: Annotated[Count, Field(le=_MAX_TOKENS)] = 1
    microbatches: Count = 1
    global_batch_size: Count | None = None
    parallelism: Parallelism = Parallelism()
    axes: tuple[Annotated[Axis, AnyCase], ...] = AXES
    schedule: Annotated[Literal["1f1b", "interleaved"], AnyCase] | None = None
    stages_per_rank: Count | None = None
    layers_per_stage: tuple[Annotated[int, Field(ge=0)], ...] | None = None
    sharding: Annotated[Sharding, BeforeValidator(_as_sharding), AnyCase] | None = None
    sequence_parallel: bool = True
    recompute: Annotated[Literal["none", "selective", "full"], BeforeValidator(_none_if_off), AnyCase] = "none"
    loss_chunks: Annotated[Count, Field(le=1024)] | None = None
    dtypes: Dtypes = Dtypes()
    routing: Routing = Routing()
    overlap: Annotated[tuple[Annotated[OverlapAxis, AnyCase], ...], BeforeValidator(_as_list)] | None = None
    tflops_per_rank: Annotated[float, Field(ge=LEAST_TFLOPS, le=MOST_TFLOPS)] | None = None
    measured_step_s: Annotated[Seconds, Field(gt=0)] | None = Field(default=None, alias="measured_step")
    cluster: Cluster = Cluster()
    steps: Annotated[Count, Field(le=_MAX_STEPS)] | None = None

    @model_validator(mode="after")
    def _one_of_each(self) -> "Description":
        if "microbatches" in self.model_fields_set and self.global_batch_size:
            raise InputError("microbatches and global_batch_size each settle the other: keep one")
        if self.tflops_per_rank and self.measured_step_s:
            raise InputError("tflops_per_rank and measured_step each settle the other: keep one")
        return self


@dataclass(frozen=True)
class Job:
    """A description with its defaults. Making one raises InputError, with the numbers, if the job is impossible."""

    given: Description
    model: Model
    recorded_routing: Floats | None = None  # [step, layer, sender, receiver]

    def __post_init__(self) -> None:
        self._check_ranks()
        self._check_batch()
        self._check_model()
        self._check_experts()
        self._check_pipeline()

    @property
    def is_megatron(self) -> bool:
        return self.given.framework == "megatron"

    @property
    def data(self) -> int:
        """Returns the number of data-parallel ranks."""
        axes = self.given.parallelism
        return self.given.ranks // (axes.tensor * axes.context * axes.pipeline)

    @property
    def microbatches(self) -> int:
        """Returns how many microbatches each data-parallel rank runs in a step."""
        if self.given.global_batch_size:
            return self.given.global_batch_size // (self.data * self.given.microbatch_size)
        return self.given.microbatches

    @property
    def sizes(self) -> dict[Axis, int]:
        axes = self.given.parallelism
        return {"tensor": axes.tensor, "context": axes.context, "data": self.data, "pipeline": axes.pipeline}

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Returns all the axes, innermost first. Those that the description leaves out have one rank."""
        return (*self.given.axes, *(axis for axis in AXES if axis not in self.given.axes))

    @property
    def expert_tensor(self) -> int:
        """Returns how many ranks cut an expert. Megatron cuts it as a dense layer; torchtitan deals experts whole."""
        axes = self.given.parallelism
        return axes.expert_tensor or (axes.tensor if self.is_megatron or axes.expert == 1 else 1)

    @property
    def sharding(self) -> str:
        if self.given.sharding or self.given.parallelism.replicate > 1:
            return self.given.sharding or "hsdp"
        return "distributed-optimizer" if self.is_megatron else "fsdp"

    @property
    def uses_fsdp(self) -> bool:
        """Returns whether FSDP2 makes the calls, as it does for torchtitan's DDP, with shards of one."""
        return self.sharding in ("fsdp", "hsdp") or (self.sharding == "ddp" and not self.is_megatron)

    @property
    def stages_per_rank(self) -> int:
        return self.given.stages_per_rank or (2 if self.given.schedule == "interleaved" else 1)

    @property
    def loss_chunks(self) -> int:
        return self.given.loss_chunks or (1 if self.is_megatron else _TORCHTITAN_LOSS_CHUNKS)

    @cached_property
    def layers_per_stage(self) -> tuple[int, ...]:
        stages = self.given.parallelism.pipeline * self.stages_per_rank
        return self.given.layers_per_stage or deal_layers(len(self.model.layers), stages, evenly=self.is_megatron)

    @property
    def tokens(self) -> int:
        """Returns the tokens of a microbatch on one context rank."""
        return self.given.microbatch_size * self.given.sequence_length // self.given.parallelism.context

    @property
    def steps(self) -> int:
        return self.given.steps or max(
            _DEFAULT_STEPS, 0 if self.recorded_routing is None else len(self.recorded_routing)
        )

    @cached_property
    def overlap(self) -> tuple[OverlapAxis, ...]:
        """Returns the axes whose overlap is on: those asked for, or on by default, that the framework can do."""
        default = ("pipeline", "data") if self.uses_fsdp else ("pipeline",)
        asked = default if self.given.overlap is None else self.given.overlap
        possible = (axis for axis in get_args(OverlapAxis) if self._has_traffic(axis) and not self._obstacle(axis))
        # Transformer Engine has no way to turn its ring's overlap off.
        return tuple(axis for axis in possible if axis in asked or axis == "context")

    def _has_traffic(self, axis: OverlapAxis) -> bool:
        axes = self.given.parallelism
        # The context ranks hold the same weights, and so do some ranks with experts, though data be 1.
        expert_copies = self.given.ranks // (axes.pipeline * axes.expert * self.expert_tensor)
        copies = max(self.data * axes.context, expert_copies)
        return (copies if axis == "data" else getattr(axes, axis)) > 1

    def _obstacle(self, axis: OverlapAxis) -> str | None:
        """Returns why the framework cannot run the axis's traffic beside compute, or None if it can."""
        given, pipeline = self.given, self.given.parallelism.pipeline
        if axis == "tensor" and not given.sequence_parallel:
            return "that needs sequence_parallel"
        if axis == "pipeline" and self.stages_per_rank == 1:
            return "1F1B waits for its sends, and only an interleaved schedule does not"
        if axis in ("context", "expert") and not self.is_megatron:
            return "torchtitan waits for those calls"
        if axis != "expert":
            return None
        if self.uses_fsdp or given.recompute == "full":
            return "Megatron cannot do that with FSDP2 or with full recomputation"
        if pipeline > 1 and (self.stages_per_rank == 1 or self.microbatches % pipeline):
            return "on a pipeline that needs an interleaved schedule, and microbatches that are a multiple of it"
        return "that needs a second microbatch" if self.microbatches == 1 else None

    def describe(self) -> str:
        axes = self.given.parallelism
        sizes = self.sizes
        layout = " x ".join(f"{axis} {sizes[axis]:,}" for axis in self.axes if sizes[axis] > 1) or "one rank"
        experts = f", expert {axes.expert}" if axes.expert > 1 else ""
        settings = f"{self.sharding} and {self.given.recompute.replace('none', 'no')} recomputation"
        return f"{self.model.parameters:,} parameters on {layout}{experts}, with {settings}"

    def doubts(self) -> list[str]:
        """Returns a warning for each thing that the framework would refuse to run, or would not overlap."""
        given, pipeline, found = self.given, self.given.parallelism.pipeline, []
        if self.is_megatron:
            if self.stages_per_rank > 1 and self.microbatches % pipeline:
                found.append(f"interleaves {counted(self.microbatches, 'microbatch')} on pipeline {pipeline}")
        else:
            if self.stages_per_rank == 1 and self.microbatches < pipeline:
                found.append(f"has fewer microbatches ({self.microbatches}) than stages ({pipeline})")
            if self.model.is_tied and pipeline > 1:
                found.append("ties its embeddings across a pipeline")
            if given.parallelism.expert > 1 and self.expert_tensor > 1:
                found.append("cuts its experts by expert_tensor")
        warnings = [f"this job {text}, which {given.framework} itself may refuse" for text in found]
        for axis in dict.fromkeys(given.overlap or ()):
            if self._has_traffic(axis) and (obstacle := self._obstacle(axis)):
                warnings.append(f"this job's {axis} traffic is not overlapped as it asks: {obstacle}")
        return warnings

    def spelled_out(self) -> Description:
        """Returns the description with every default written, so that it means the same to any later release."""
        defaults = {
            "parallelism": self.given.parallelism.model_copy(
                update={"expert_tensor": self.expert_tensor if self.model.experts else None}
            ),
            "microbatches": self.microbatches,
            "global_batch_size": None,
            "overlap": self.given.overlap or self.overlap,
            "schedule": "interleaved" if self.stages_per_rank > 1 else "1f1b",
            "stages_per_rank": self.stages_per_rank,
            "layers_per_stage": self.layers_per_stage,
            "sharding": self.sharding,
            "loss_chunks": self.loss_chunks,
            "steps": self.steps,
        }
        return self.given.model_copy(update=defaults)

    def _check_ranks(self) -> None:
        given, axes = self.given, self.given.parallelism
        product = f"tensor {axes.tensor} x context {axes.context} x pipeline {axes.pipeline}"
        replica = axes.tensor * axes.context * axes.pipeline
        ranks = counted(given.ranks, "rank")
        _divides(replica, given.ranks, f"{product} = {replica}", f"the {ranks}")
        if axes.data not in (None, self.data):
            raise InputError(
                f"parallelism.data is {axes.data}, but {product} leave {self.data} of {ranks}: correct it or omit it"
            )
        needed = [axis for axis in AXES if self.sizes[axis] > 1]
        if len(set(given.axes)) < len(given.axes) or not set(needed) <= set(given.axes):
            raise InputError(f"axes must list each of {', '.join(needed or AXES)} once, innermost first")
        _divides(axes.replicate, self.data, f"replicate {axes.replicate}", _the(self.data, "data-parallel rank"))
        if (self.sharding == "hsdp") != (axes.replicate > 1):
            raise InputError(
                f"parallelism.replicate is {axes.replicate}, and must be above 1 if sharding is hsdp, and otherwise 1"
            )

    def _check_batch(self) -> None:
        given = self.given
        if given.global_batch_size:
            at_once = self.data * given.microbatch_size
            product = f"data {self.data:,} x microbatch_size {given.microbatch_size:,} = {at_once:,}"
            _divides(at_once, given.global_batch_size, product, f"global_batch_size {given.global_batch_size:,}")

    def _check_model(self) -> None:
        given, model, axes = self.given, self.model, self.given.parallelism
        heads = _the(model.heads, "attention head")
        _divides(model.key_value_heads, model.heads, f"num_key_value_heads {model.key_value_heads}", heads)
        if not model.key_size:
            raise InputError(f"a hidden size of {model.hidden} leaves nothing for each of {model.heads} heads")
        _divides(axes.tensor, model.heads, f"tensor {axes.tensor}", heads)
        _divides(
            axes.tensor, model.key_value_heads, f"tensor {axes.tensor}", _the(model.key_value_heads, "key-value head")
        )
        tensor = axes.tensor if given.sequence_parallel else 1
        cuts = tensor * axes.context
        sequence = f"the sequence of {counted(given.sequence_length, 'token')}"
        _divides(cuts, given.sequence_length, f"tensor {tensor} x context {axes.context} = {cuts}", sequence)

    def _check_experts(self) -> None:
        given, model, axes = self.given, self.model, self.given.parallelism
        if not model.experts:
            if axes.expert > 1 or axes.expert_tensor or given.routing.file:
                raise InputError("the model has no experts, so it can have no expert, expert_tensor or routing file")
            return
        product = f"expert {axes.expert}"
        span = axes.expert * self.expert_tensor
        _divides(axes.expert, model.experts, product, _the(model.experts, "expert"))
        if self.expert_tensor > 1:
            product += f" x expert_tensor {self.expert_tensor} = {span}"
        ranks = given.ranks // (axes.pipeline * axes.replicate)
        sharing = "the 1 rank that holds" if ranks == 1 else f"the {ranks:,} ranks that share"
        _divides(span, ranks, product, f"{sharing} a stage's weights")
        if axes.tensor > 1 and not given.sequence_parallel:
            raise InputError("experts with tensor parallelism need sequence_parallel: true")
        is_even = not given.routing.skew and self.recorded_routing is None
        if not is_even and len(model.layers) * axes.expert**2 > _MAX_ROUTING_CELLS:
            raise InputError(f"uneven routing over expert {axes.expert} is past the limit: use skew 0")

    def _check_pipeline(self) -> None:
        given, layers, pipeline = self.given, len(self.model.layers), self.given.parallelism.pipeline
        if layers * self.microbatches > _MAX_LAYER_PASSES:
            raise InputError(
                f"{counted(layers, 'layer')} x {self.microbatches:,} microbatches is past the limit of "
                f"{_MAX_LAYER_PASSES:,}: use fewer, larger microbatches"
            )
        if given.schedule and (given.schedule == "interleaved") != (self.stages_per_rank > 1):
            raise InputError(
                f"stages_per_rank is {self.stages_per_rank}, and must be above 1 if interleaved, and otherwise 1"
            )
        if self.stages_per_rank > 1:
            if pipeline == 1:
                raise InputError("an interleaved schedule needs parallelism.pipeline above 1")
            microbatches_a_turn(self.microbatches, pipeline)
        stages = pipeline * self.stages_per_rank
        if stages > layers + 2:
            raise InputError(
                f"{stages} stages are more than {_the(layers, 'layer')}, the embedding and the output: "
                "lower parallelism.pipeline or stages_per_rank"
            )
        dealt = self.layers_per_stage
        if (len(dealt), sum(dealt)) != (stages, layers):
            raise InputError(
                f"layers_per_stage deals {counted(sum(dealt), 'layer')} to {counted(len(dealt), 'stage')}, "
                f"and the job has {counted(layers, 'layer')} and {counted(stages, 'stage')}"
            )


def _the(count: int, noun: str) -> str:
    return f"the {counted(count, noun)}"


def _divides(part: int, whole: int, part_text: str, whole_text: str) -> None:
    if whole % part:
        raise InputError(f"{part_text} does not divide {whole_text}: change one of them in the description")
