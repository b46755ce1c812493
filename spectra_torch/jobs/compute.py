"""How long a described step computes."""

from collections import deque
from itertools import accumulate, pairwise
from typing import NamedTuple

from spectra_torch.jobs.description import Job
from spectra_torch.jobs.model import Weights
from spectra_torch.jobs.pipeline import Action, actions_by_rank, neighbours


class _Flops(NamedTuple):
    forward: float
    backward: float


def _multiplied(weights: Weights) -> int:
    return sum(weight.size for weight in weights if weight.columns > 1)


def _flops_a_token(job: Job) -> list[_Flops]:
    """Returns each stage's FLOPs for a token. Attention is not halved for causality, as in trainers' reports."""
    model = job.model
    found: list[_Flops] = []
    for first, end in pairwise(accumulate(job.layers_per_stage, initial=0)):
        layers = model.layers[first:end]
        attention = 2 * len(layers) * model.heads * (model.key_size + model.value_size) * job.given.sequence_length
        forward = attention + 2 * sum(
            _multiplied(each.weights) + model.top_k * _multiplied(each.expert) for each in layers
        )
        again = {"none": 0, "selective": attention, "full": forward}[job.given.recompute]
        if len(found) == len(job.layers_per_stage) - 1:
            forward += 2 * model.vocabulary * model.hidden
        found.append(_Flops(forward, 2 * forward + again))
    return found


def step_s(job: Job) -> float | None:
    """Returns the time of the pipeline's work with none for traffic, or None if no compute rate is given."""
    given, flops = job.given, _flops_a_token(job)
    if given.tflops_per_rank is None:
        return None
    actions = actions_by_rank(given.parallelism.pipeline, job.stages_per_rank, given.microbatches)
    waiting = [deque(action for action in own if action.kind in _Flops._fields) for own in actions]
    clocks = [0.0] * len(waiting)  # in FLOPs a token
    ended: dict[Action, float] = {}
    while any(waiting):
        for rank, own in enumerate(waiting):
            while own:
                action = own[0]
                source, _ = neighbours(action, len(flops))
                input_at = 0.0 if source is None else ended.get(action._replace(stage=source))
                if input_at is None:
                    break
                clocks[rank] = max(clocks[rank], input_at) + getattr(flops[action.stage], action.kind)
                ended[own.popleft()] = clocks[rank]
    return max(clocks) * job.tokens / given.parallelism.tensor / (given.tflops_per_rank * 1e12)
