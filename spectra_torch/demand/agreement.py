"""Whether the ranks mean the same iteration by a step. Members of a group must have made the same collectives in it."""

from collections import defaultdict
from collections.abc import Container, Iterable

from spectra_torch.records.transfers import Group, Op

# Rank, group, op, calls and bytes, once for each rank, group and op, or in parts that add up.
Tally = tuple[int, Group, Op, int, float]
# Every member passes the same size to these. In the others only the number of calls must agree.
_SAME_SIZE = frozenset({"all_reduce", "all_gather", "reduce_scatter", "broadcast", "reduce"})
# A receive may be posted in an earlier step than its send.
_UNCHECKED_OPS = frozenset({"send", "recv"})
_UNCHECKED_BACKENDS = frozenset({"declared"})
# A logging thread's collective can fall on either side of a boundary. Less than this share of a step is let pass.
_NEGLIGIBLE_SHARE = 0.01


def out_of_step(tallies: Iterable[Tally], present: Container[int]) -> tuple[Op, Group, int, int] | None:
    """The op and group on which ranks differ most, and two that do. Only ranks that are `present` are compared."""
    calls: dict[tuple[Op, Group], dict[int, int]] = defaultdict(lambda: defaultdict(int))
    sizes: dict[tuple[Op, Group], dict[int, float]] = defaultdict(lambda: defaultdict(float))
    total = 0.0
    for rank, group, op, count, size in tallies:
        total += size
        if op not in _UNCHECKED_OPS and group.backend not in _UNCHECKED_BACKENDS:
            calls[op, group][rank] += count
            sizes[op, group][rank] += size

    worst, found = _NEGLIGIBLE_SHARE * total, None
    for (op, group), by_rank in sizes.items():
        compared = by_rank if op in _SAME_SIZE else calls[op, group]
        if len(compared) == len(group.members) and len(set(compared.values())) == 1:
            continue
        values = {rank: compared.get(rank, 0) for rank in group.members if rank in present}
        least, most = (pick(values, key=values.__getitem__, default=0) for pick in (min, max))
        if values and values[most]:
            at_stake = (1 - values[least] / values[most]) * sum(by_rank.values())
            if at_stake > worst:
                worst, found = at_stake, (op, group, least, most)
    return found
