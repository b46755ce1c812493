"""Which algorithm NCCL takes for a call. This is an estimate wherever NCCL_ALGO leaves it a choice.

NCCL takes whichever has the least latency plus bytes over bandwidth. A ring has the most bandwidth, and a latency that
grows with its hosts, while a tree's and PAT's hardly do. So the ring wins from a size that is linear in the hosts.
"""

import math
from typing import NamedTuple

from spectra_torch.records.transfers import CHOSEN_BY_SIZE, Op

RING, TREE, PAT = "nccl-ring", "nccl-tree", "nccl-pat"
_MIB = 2.0**20
# Each line is fitted to NCCL 2.30's own arithmetic for H100 hosts, from 4 to 128 of them: the hosts at which the ring
# wins at any size, and the bytes that each further host adds. docs/wire-models.md has the sizes that result.
_TREE_ON_FULL_HOSTS = 2.5, 600 * _MIB
_TREE_ON_ONE_RANK_A_HOST = 9.0, 1.125 * _MIB
_PAT = 3.0, 1.6 * _MIB
_FULL_HOST = 8
_NAME_OF = {"all_reduce": "allreduce", "all_gather": "allgather", "reduce_scatter": "reducescatter"}


class Choice(NamedTuple):
    """`small` below `large_from` bytes, which is a power of two, and `large` from there on."""

    small: str
    large: str
    large_from: float = 0
    is_estimate: bool = False

    @staticmethod
    def always(model: str) -> "Choice":
        return Choice(model, model)

    def model(self, call_bytes: float) -> str:
        return self.small if call_bytes < self.large_from else self.large


def allowed(op: Op, nccl_algo: str) -> set[str]:
    """Of our three models, for a value like "Tree" or "ring;allreduce:^ring". NVLSTree joins hosts as Tree does."""
    every = names = {"ring", "tree", "nvlstree", "pat"}
    for clause in nccl_algo.lower().replace(" ", "").split(";"):
        function, _, listed = clause.rpartition(":")
        if listed and function in ("", _NAME_OF.get(op)):
            given = set(listed.lstrip("^").split(","))
            names = every - given if listed.startswith("^") else given
    models = {"ring": RING, "tree": TREE, "nvlstree": TREE, "pat": PAT}
    return {model for name, model in models.items() if name in names}


def _ring_wins_from(op: Op, hosts: int, ranks: int) -> float:
    if op == "all_reduce" and ranks > hosts:
        # Both the ring's latency and the bandwidth at stake grow with a host's ranks.
        even_at, a_host = _TREE_ON_FULL_HOSTS
        size = max(hosts - even_at, 1) * a_host * (ranks / hosts / _FULL_HOST) ** 2
    else:
        even_at, a_host = _TREE_ON_ONE_RANK_A_HOST if op == "all_reduce" else _PAT
        size = (hosts - even_at) * a_host
    return 2 ** math.ceil(math.log2(size)) if size > 0 else 0


def choose(op: Op, nccl_algo: str, hosts: int, ranks: int) -> Choice:
    """For a group of so many ranks on so many hosts. Where the hosts are not known, give 1."""
    if op not in CHOSEN_BY_SIZE:
        return Choice.always(RING)
    rival, models = TREE if op == "all_reduce" else PAT, allowed(op, nccl_algo)
    if rival not in models or (rival == PAT and ranks > hosts):
        return Choice(RING, RING, is_estimate=op == "all_reduce" and RING not in models)  # as for CollNet
    if RING not in models:
        return Choice.always(rival)
    if hosts == 1:
        return Choice.always(RING)
    return Choice(rival, RING, _ring_wins_from(op, hosts, ranks), is_estimate=True)
