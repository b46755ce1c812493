"""Which expert rank each rank's tokens go to. Every microbatch of a step, and every expert group, is routed alike."""

import math
from pathlib import Path

import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.importers.jobs.description import Routing
from spectra_torch.importers.tables.matrix import open_matrices
from spectra_torch.importers.tables.sheet import Reading
from spectra_torch.scheduling.model import Floats

# Each sender's own taste, as a share of the skew. Without it every row would be the same, which real routing is not.
_TASTE = 0.25
_MAX_RECORDED_CELLS = 50_000_000  # 400 MB


def read_recorded(path: Path, ranks: int) -> Floats:
    """Tokens [step, layer, sender, receiver], in any unit, for so many expert ranks."""
    steps: list[Floats] = []
    with open_matrices(path, Reading()) as matrices:
        recorded = len(matrices.labels)
        if recorded % ranks and ranks % recorded:
            raise InputError(
                f"it routes among {recorded} ranks, which neither divides expert {ranks} nor is a multiple of it: "
                "change parallelism.expert, or use routing.skew"
            )
        for layers in matrices.steps:
            if matrices.step_count * len(layers) * max(ranks, recorded) ** 2 > _MAX_RECORDED_CELLS:
                raise InputError(f"it is past the limit of {_MAX_RECORDED_CELLS:,} cells: keep fewer steps")
            if recorded > 1 and not np.trace(layers, axis1=1, axis2=2).any():
                raise InputError("its diagonal is zero: routing must also count the tokens that stay on their rank")
            steps.append(_resized(np.array(layers), ranks))
            if not steps[-1].sum(axis=-1).all():
                raise InputError(
                    f"in step {len(steps) - 1} a rank routes no token, so its shares are unknown: leave out that step"
                )
        if len({step.shape for step in steps}) > 1:
            raise InputError("its steps have different numbers of layers: give every step the same")
    return np.array(steps)


def _resized(layers: Floats, ranks: int) -> Floats:
    """Neighbours are summed, or each is split evenly."""
    count, recorded, _ = layers.shape
    if ranks > recorded:
        return layers.repeat(ranks // recorded, axis=1).repeat(ranks // recorded, axis=2)
    return layers.reshape(count, ranks, recorded // ranks, ranks, recorded // ranks).sum(axis=(2, 4))


class SkewedRouting:
    """Experts' popularity is log-normal. It walks at random from step to step, and keeps its spread."""

    def __init__(self, routing: Routing, layers: int, experts: int, top_k: int, ranks: int) -> None:
        self._routing = routing
        self._shape = layers, experts
        self._top_k = top_k
        self._ranks = ranks
        self._taste = np.random.default_rng([routing.seed, 0]).lognormal(
            0, _TASTE * routing.skew, (layers, ranks, ranks)
        )
        self._restart()

    def _restart(self) -> None:
        self._rng = np.random.default_rng([self._routing.seed, 1])
        self._step = 0
        self._scores = self._rng.standard_normal(self._shape)

    def weights(self, step: int) -> Floats:
        """[layer, sender, receiver], in no unit."""
        if step < self._step:
            self._restart()
        # With this much of the last step kept, a popularity moves by `drift`, unless that is more than a fresh draw's.
        kept = max(1 - min(self._routing.drift / self._routing.skew, 2) ** 2 / 2, 0.0)
        for _ in range(step - self._step):
            self._scores = kept * self._scores + math.sqrt(1 - kept**2) * self._rng.standard_normal(self._shape)
        self._step = step
        layers, _ = self._shape
        by_rank = np.exp(self._routing.skew * self._scores).reshape(layers, 1, self._ranks, -1).sum(axis=-1)
        return by_rank * self._taste


def whole_tokens(weights: Floats, routed: int, most_for_one_rank: int) -> Floats:
    """Deals each sender's `routed` tokens along the last axis. A token picks an expert once, hence the cap."""
    tokens = weights * (routed / weights.sum(axis=-1, keepdims=True))
    while (excess := np.maximum(tokens - most_for_one_rank, 0).sum(axis=-1, keepdims=True)).any():
        tokens = np.minimum(tokens, most_for_one_rank)
        room = np.where(tokens < most_for_one_rank, np.maximum(tokens, 1e-12), 0.0)
        tokens += excess * room / np.maximum(room.sum(axis=-1, keepdims=True), 1e-12)
    return np.diff(tokens.cumsum(axis=-1).round(), axis=-1, prepend=0)
