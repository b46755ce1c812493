"""Slurm's way to name many hosts at once, like `tux[0-3,12]`."""

import math
import re
from collections.abc import Mapping

from spectra_torch.errors import InputError

# Stops a slip like `n[0-999999999]` before it is expanded into memory. A round figure, meant to be above any
# one job's cluster.
_MAX_HOSTS = 200_000
# Up to 18 digits are one number in a name: more than any real name has, and short of Python's limit on int().
_NUMBER = re.compile(r"([0-9]{1,18})")
_RANGE = re.compile(r"([0-9]{1,18})(?:-([0-9]{1,18})(?:/([1-9][0-9]{0,17}))?)?")
_PADDED_RANGE = re.compile(r"(?<=[\[,])(0[0-9]+)-([1-9][0-9]*)(?=[^\[/]*\])")
_BRACKETS = re.compile(r"\[([^\[\]]*)\]")
_NAME = re.compile(r"(?:\[[^\[\]]*\]|[^,])+")
_QUOTED_CHARACTERS = 60


def _count(hosts: str) -> int:
    """How many hosts the list names, without expanding it. Raises ValueError if a range cannot be read."""

    def in_brackets(ranges: str) -> int:
        count = 0
        for each in ranges.split(","):
            if not (match := _RANGE.fullmatch(each)):
                raise ValueError(f"{each[:_QUOTED_CHARACTERS]!r} is not a range")
            count += max(int(match[2] or match[1]) - int(match[1]), 0) // int(match[3] or 1) + 1
        return count

    return sum(math.prod(map(in_brackets, _BRACKETS.findall(name))) for name in _NAME.findall(hosts))


def _split_where_padding_ends(match: re.Match[str]) -> str:
    """Slurm pads a range to the width of its low end, as in `01-128`. ClusterShell wants both ends as wide."""
    low, high = match.groups()
    return f"{low}-{'9' * len(low)},{10 ** len(low)}-{high}" if len(high) > len(low) else match[0]


def _expand(hosts: str, room: int) -> frozenset[str]:
    """Its hosts, in lower case. Raises InputError if the list cannot be read, or names more than `room` hosts."""
    from ClusterShell import NodeSet

    with_commas = ",".join(hosts.replace(",", " ").lower().split())
    try:
        if _count(with_commas) <= room:
            with_commas = _PADDED_RANGE.sub(_split_where_padding_ends, with_commas)
            # With no resolver, `@name` stays text; otherwise it would run a command.
            return frozenset(NodeSet.NodeSet(with_commas, resolver=NodeSet.RESOLVER_NOGROUP))
    except (NodeSet.NodeSetError, ValueError) as error:
        raise InputError(f"cannot read the host list {hosts[:_QUOTED_CHARACTERS]!r} ({error})") from None
    raise InputError(
        f"the topology is past the limit of {_MAX_HOSTS:,} hosts: list only the racks that the job may use"
    )


def distinct_racks(racks: Mapping[str, str], places: Mapping[str, str] = {}) -> dict[str, frozenset[str]]:
    """Each rack's hosts. Of racks with the very same hosts, like the leaves of rail wiring, only the first is kept.

    `places` says where each was defined, for a message.
    """
    name_of: dict[frozenset[str], str] = {}
    seen, room = set(), _MAX_HOSTS
    for rack, hosts in racks.items():
        if hosts in seen:
            continue
        seen.add(hosts)
        try:
            expanded = _expand(hosts, room)
        except InputError as error:
            raise InputError(f"{places.get(rack) or f'rack {rack}'}: {error}") from None
        name_of.setdefault(expanded, rack)
        room -= len(expanded)
    return {rack: hosts for hosts, rack in name_of.items()}


def racks_by_host(racks: Mapping[str, str]) -> dict[str, list[str]]:
    """From each rack's host list to the racks that each host is in."""
    found: dict[str, list[str]] = {}
    for rack, hosts in distinct_racks(racks).items():
        for host in hosts:
            found.setdefault(host, []).append(rack)
    return found


def in_natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts n9 before n10. The name itself parts n01 from n1, so that every process agrees."""
    parts = _NUMBER.split(name)  # text and numbers by turns, starting with text
    return [int(part) if index % 2 == 1 else part for index, part in enumerate(parts)], name
