"""Wire models: which pairs of ranks carry the bytes of a logical transfer.

Each model gives only what one rank sends, so a rank's record is all that its row needs.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import pairwise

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

    @cached_property
    def tree_shares(self) -> list[list[tuple[int, float]]]:
        """For each member, its neighbours in NCCL's double binary tree and the share of the tensor sent to each."""
        edges = [(a, b, 1.0) for host in self.hosts for a, b in pairwise(host)]
        count = len(self.hosts)
        for rename in (lambda h: h, lambda h: (h + 1) % count if count % 2 else count - 1 - h):
            for host in range(1, count):
                edges.append((self.hosts[rename(host)][0], self.hosts[rename(_tree_parent(host, count))][0], 0.5))
        shares: list[list[tuple[int, float]]] = [[] for _ in self.ranks]
        for a, b, share in edges:
            shares[a].append((b, share))
            shares[b].append((a, share))
        return shares

    def root(self, transfer: Transfer) -> int:
        return self.position[-1 if transfer.peer is None else transfer.peer]

    def chunk(self, transfer: Transfer, position: int) -> float:
        return transfer.splits[position] if transfer.splits else transfer.bytes / self.size


def _tree_parent(node: int, count: int) -> int:
    lowest_bit = node & -node
    above = (node ^ lowest_bit) | (lowest_bit << 1)
    return above if above < count else node ^ lowest_bit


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


def _nccl_tree(transfer: Transfer, me: int, group: Members) -> Sends:
    if transfer.op != "all_reduce":
        return _nccl_ring(transfer, me, group)
    return [(neighbour, share * transfer.bytes) for neighbour, share in group.tree_shares[me]]


def _gloo(transfer: Transfer, me: int, group: Members) -> Sends:
    count, size = group.size, transfer.bytes
    previous, following, one_lap = (me - 1) % count, (me + 1) % count, size * (count - 1) / count
    if transfer.op in ("all_reduce", "reduce_scatter"):  # gloo reduces everything, then keeps a part
        return [(previous, 2 * one_lap)]
    if transfer.op == "all_gather":
        return [(following, size - group.chunk(transfer, following))]
    root = group.root(transfer)
    if transfer.op == "reduce":
        return [(previous, one_lap), (root, size / count)]
    depth = (me - root) % count  # a binomial tree
    children = (depth + (1 << bit) for bit in range(depth.bit_length(), count.bit_length()))
    return [((child + root) % count, size) for child in children if child < count]


def _direct(transfer: Transfer, me: int, group: Members) -> Sends:
    if transfer.op == "all_reduce":  # a reduce-scatter, then an all-gather
        return enumerate([2 * transfer.bytes / group.size] * group.size)
    if transfer.op == "all_gather":
        return enumerate([group.chunk(transfer, me)] * group.size)
    if transfer.op == "reduce_scatter":
        return _chunk_to_each(transfer, group)
    if transfer.op == "reduce":
        return [(group.root(transfer), transfer.bytes)]
    return enumerate([transfer.bytes] * group.size) if me == group.root(transfer) else []


MODELS: dict[str, Callable[[Transfer, int, Members], Sends]] = {
    "nccl-ring": _nccl_ring,
    "nccl-tree": _nccl_tree,
    "gloo": _gloo,
    "direct": _direct,
}


def choose_model(backend: str, nccl_algo: str) -> str:
    """The tree only where NCCL_ALGO, like "Tree" or "ring;allreduce:^ring", leaves all-reduce no ring."""
    if backend == "gloo":
        return "gloo"
    allowed = {"ring", "tree"}
    for clause in nccl_algo.lower().replace(" ", "").split(";"):
        function, _, names = clause.rpartition(":")
        if names and function in ("", "allreduce"):
            listed = set(names.lstrip("^").split(","))
            allowed = {"ring", "tree"} - listed if names.startswith("^") else listed
    return "nccl-tree" if allowed & {"tree", "nvlstree"} and "ring" not in allowed else "nccl-ring"


def sends(model: str, transfer: Transfer, me: int, group: Members) -> Sends:
    """What member `me` sends for `transfer`. Any share that it keeps is listed as sent to itself."""
    return (_exact if transfer.op in EXACT_OPS else MODELS[model])(transfer, me, group)
