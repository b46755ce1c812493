"""Wire models: which pairs of ranks carry the bytes of a logical transfer.

Each model gives only what one rank sends, so a rank's record is all that its row needs.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from spectra_torch.traffic.records import Transfer

# Receiver's position in the group, and bytes.
Sends = Iterable[tuple[int, float]]
# These go straight from sender to receiver under every model.
EXACT_OPS = frozenset({"all_to_all", "gather", "scatter", "send", "recv"})


class Members:
    """A group's ranks, and the shapes that collectives draw over them. Members are named by position."""

    def __init__(self, ranks: Sequence[int], host_of: Sequence[str]) -> None:
        self.ranks, self.size = ranks, len(ranks)
        self.position = {rank: position for position, rank in enumerate(ranks)}
        self._host_of = host_of

    @cached_property
    def hosts(self) -> list[list[int]]:
        """The members of each host, with hosts in order of first appearance."""
        by_host: dict[str, list[int]] = {}
        for position, rank in enumerate(self.ranks):
            by_host.setdefault(self._host_of[rank], []).append(position)
        return list(by_host.values())

    @cached_property
    def ring_next(self) -> dict[int, int]:
        ring = [position for host in self.hosts for position in host]
        return dict(zip(ring, ring[1:] + ring[:1]))

    def root(self, transfer: Transfer) -> int:
        return self.position[-1 if transfer.peer is None else transfer.peer]

    def chunk(self, transfer: Transfer, position: int) -> float:
        return transfer.splits[position] if transfer.splits else transfer.bytes / self.size


def _exact(transfer: Transfer, me: int, group: Members) -> Sends:
    if transfer.op in ("send", "gather"):
        return [(group.root(transfer), transfer.bytes)]
    if transfer.op == "all_to_all" or (transfer.op == "scatter" and me == group.root(transfer)):
        return _chunk_to_each(transfer, group)
    return []


def _chunk_to_each(transfer: Transfer, group: Members) -> Sends:
    return enumerate(transfer.splits or [transfer.bytes / group.size] * group.size)


def _nccl_ring(transfer: Transfer, me: int, group: Members) -> Sends:
    following, size = group.ring_next[me], transfer.bytes
    if transfer.op == "all_reduce":
        return [(following, 2 * size * (group.size - 1) / group.size)]
    if transfer.op == "all_gather":
        return [(following, size - group.chunk(transfer, following))]
    if transfer.op == "reduce_scatter":
        return [(following, size - group.chunk(transfer, me))]
    # A broadcast stops before its root, and a reduce stops at it.
    end = following if transfer.op == "broadcast" else me
    return [] if end == group.root(transfer) else [(following, size)]


MODELS: dict[str, Callable[[Transfer, int, Members], Sends]] = {"nccl-ring": _nccl_ring}


def sends(model: str, transfer: Transfer, me: int, group: Members) -> Sends:
    """What member `me` sends for `transfer`. Any share that it keeps is listed as sent to itself."""
    return (_exact if transfer.op in EXACT_OPS else MODELS[model])(transfer, me, group)
