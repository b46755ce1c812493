"""Which expert rank each rank's tokens go to. Every microbatch of a step, and every expert group, is routed alike."""

import math

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.jobs.description import Routing

# Each sender's own taste, as a share of the skew. Without it every row would be the same, which real routing is not.
_TASTE = 0.25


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
        """Returns the step's weights [layer, sender, receiver], in no unit."""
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
    """Returns each sender's `routed` tokens, dealt along the last axis. A token picks an expert once, hence the cap."""
    tokens = weights * (routed / weights.sum(axis=-1, keepdims=True))
    while (excess := np.maximum(tokens - most_for_one_rank, 0).sum(axis=-1, keepdims=True)).any():
        tokens = np.minimum(tokens, most_for_one_rank)
        room = np.where(tokens < most_for_one_rank, np.maximum(tokens, 1e-12), 0.0)
        tokens += excess * room / np.maximum(room.sum(axis=-1, keepdims=True), 1e-12)
    return np.diff(tokens.cumsum(axis=-1).round(), axis=-1, prepend=0)
