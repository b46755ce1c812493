"""A transformer, as far as traffic depends on it: its weights' shapes, and how tensor parallelism cuts them."""

from dataclasses import dataclass
from typing import Literal, NamedTuple


class Weight(NamedTuple):
    rows: int
    columns: int = 1  # a bias or a norm has one
    cut: Literal["rows", "columns", None] = None  # None if every tensor rank has all of it

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def on_one_of(self, ranks: int) -> "Weight":
        """The largest part that a tensor rank holds."""
        if self.cut == "rows":
            return self._replace(rows=-(-self.rows // ranks))
        return self._replace(columns=-(-self.columns // ranks)) if self.cut else self


Weights = tuple[Weight, ...]


def size_of(weights: Weights) -> int:
    return sum(weight.size for weight in weights)


@dataclass(frozen=True)
class Layer:
    weights: Weights  # but for the routed experts'
    expert: Weights = ()  # of one routed expert
    has_shared_expert: bool = False


@dataclass(frozen=True, kw_only=True)
class Model:
    hidden: int
    vocabulary: int
    heads: int
    key_value_heads: int
    key_size: int  # of one head
    value_size: int
    layers: tuple[Layer, ...]
    final_norm: Weights
    is_tied: bool  # the output layer is the embedding
    positions: int = 0  # that have a learnt embedding
    experts: int = 0
    top_k: int = 0

    @property
    def parameters(self) -> int:
        rows = self.vocabulary * (1 if self.is_tied else 2) + self.positions
        in_layers = sum(size_of(layer.weights) + self.experts * size_of(layer.expert) for layer in self.layers)
        return rows * self.hidden + in_layers + size_of(self.final_norm)
