"""How long a described step computes."""

from spectra_torch.importers.jobs.job import Job
from spectra_torch.importers.jobs.model import Weights


def _multiplied(weights: Weights) -> int:
    return sum(weight.size for weight in weights if weight.columns > 1)


def flops_a_token(job: Job) -> float:
    """Forward and backward. Attention is not halved for causality, which is how trainers report their rate."""
    model = job.model
    in_layers = 2 * sum(_multiplied(layer.weights) + model.top_k * _multiplied(layer.expert) for layer in model.layers)
    attention = 2 * len(model.layers) * model.heads * (model.key_size + model.value_size) * job.given.sequence_length
    again = {"none": 0, "selective": attention, "full": in_layers + attention}[job.given.recompute]
    return 3 * (in_layers + attention + 2 * model.vocabulary * model.hidden) + again


def step_s(job: Job) -> float | None:
    """The work shared evenly among the ranks, and the pipeline's bubble. None if no rate is given."""
    given = job.given
    if given.tflops_per_rank is None:
        return None
    tokens = job.data * given.microbatches * given.microbatch_size * given.sequence_length
    bubble = (given.parallelism.pipeline - 1) / (job.stages_per_rank * given.microbatches)
    return tokens * flops_a_token(job) / (given.ranks * given.tflops_per_rank * 1e12) * (1 + bubble)
