"""Slurm's ways to name hosts and racks."""

import re
from collections.abc import Mapping

from spectra_torch.errors import InputError

# Stops a slip like `n[0-999999999]` before it is expanded into memory. A round figure, meant to be above any
# one job's cluster.
_MAX_HOSTS = 200_000
# Up to 18 digits are one number in a name: more than any real name has, and short of Python's limit on int().
_NUMBER = re.compile(r"([0-9]{1,18})")


def racks_by_host(racks: Mapping[str, str]) -> dict[str, str]:
    """From each rack's host list, like `tux[0-3,12]`, to each host's rack. Host names are in lower case."""
    from ClusterShell import NodeSet

    found: dict[str, str] = {}
    for rack, hosts in racks.items():
        with_commas = ",".join(hosts.replace(",", " ").lower().split())
        try:
            # With no resolver, `@name` stays text; otherwise it would run a command.
            expanded = NodeSet.NodeSet(with_commas, resolver=NodeSet.RESOLVER_NOGROUP)
        except (NodeSet.NodeSetError, ValueError) as error:
            raise InputError(f"rack {rack}: cannot read the host list {hosts!r} ({error})") from None
        if len(found) + len(expanded) > _MAX_HOSTS:
            raise InputError(f"rack {rack}: the topology is past the limit of {_MAX_HOSTS:,} hosts")
        for host in expanded:
            if found.setdefault(host, rack) != rack:
                raise InputError(f"host {host} is in two racks: {found[host]} and {rack}")
    return found


def racks_in_slurm_conf(text: str, source: str) -> dict[str, str]:
    """The leaf switches or blocks of a topology.conf, with their host lists."""
    racks: dict[str, str] = {}
    unwrapped = text.replace("\r\n", "\n").replace("\\\n", "")  # a backslash continues a line
    for line in unwrapped.splitlines():
        words = (word.partition("=") for word in line.partition("#")[0].split())
        keys = {key.lower(): value.strip('"') for key, _, value in words}
        name = keys.get("switchname") or keys.get("blockname")
        if name and keys.get("nodes"):
            if name in racks:
                raise InputError(f"{source}: {name} is defined twice")
            racks[name] = keys["nodes"]
    if not racks:
        raise InputError(f"{source} has no line like `SwitchName=s0 Nodes=host[0-7]` (topology.yaml is not read)")
    return racks


def in_natural_order(name: str) -> list[str | int]:
    """A sort key that puts n9 before n10."""
    parts = _NUMBER.split(name)  # text and numbers by turns, starting with text
    return [int(part) if index % 2 == 1 else part for index, part in enumerate(parts)]
