"""Which rack each rank is in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from spectra_torch.config import Topology
from spectra_torch.traffic.records import RankHeader


@dataclass(frozen=True)
class Placement:
    racks: tuple[str, ...]
    rack_of: tuple[int, ...]  # by rank
    host_of: tuple[str, ...]  # by rank
    notices: tuple[str, ...] = ()


def _placement(names: Sequence[str], hosts: Sequence[str], notices: Sequence[str] = ()) -> Placement:
    index = {name: position for position, name in enumerate(dict.fromkeys(names))}
    return Placement(tuple(index), tuple(index[name] for name in names), tuple(hosts), tuple(notices))


def _filled(headers: Mapping[int, RankHeader]) -> list[RankHeader]:
    """A header for every rank. One that never reported is taken to be beside the rank before it."""
    last = headers[min(headers)]
    return [last := headers.get(rank, last) for rank in range(last.world_size)]


def one_rank_each(headers: Mapping[int, RankHeader]) -> Placement:
    hosts = [header.host for header in _filled(headers)]
    return _placement([str(rank) for rank in range(len(hosts))], hosts)


def place(topology: Topology, headers: Mapping[int, RankHeader]) -> Placement:
    hosts = [header.host for header in _filled(headers)]
    if topology.ranks_per_rack:
        return _placement([f"r{rank // topology.ranks_per_rack}" for rank in range(len(hosts))], hosts)
    if len(set(hosts)) > 1:
        return _placement(hosts, hosts, ["no topology is set, so each host counts as a rack"])
    notice = "no topology is set and there is one host, so each rank counts as a rack"
    return _placement([f"r{rank}" for rank in range(len(hosts))], hosts, [notice])
