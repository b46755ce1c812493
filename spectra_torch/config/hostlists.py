"""Racks as Slurm writes them: host lists like `tux[0-3,12]`, and the topology files that group them.

Those are topology.conf, topology.yaml, and what `scontrol show topology` prints.
"""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from spectra_torch.config.sections import MAX_BYTES, parse_yaml
from spectra_torch.errors import InputError, suggest
from spectra_torch.files import read_text

# Stops a slip like `n[0-999999999]` before it is expanded into memory. A round figure, meant to be above any
# one job's cluster.
_MAX_HOSTS = 200_000
# Up to 18 digits are one number in a name: more than any real name has, and short of Python's limit on int().
_NUMBER = re.compile(r"([0-9]{1,18})")
_RANGE = re.compile(r"([0-9]{1,18})(?:-([0-9]{1,18})(?:/([1-9][0-9]{0,17}))?)?")  # 7, 0-7 or 0-7/2
# A range in brackets whose low end has leading zeros and whose high end has none, like 01-128.
_PADDED_RANGE = re.compile(r"(?<=[\[,])(0[0-9]+)-([1-9][0-9]*)(?=[^\[/]*\])")
_BRACKETS = re.compile(r"\[([^\[\]]*)\]")
_NAME = re.compile(r"(?:\[[^\[\]]*\]|[^,])+")  # up to a comma that is outside brackets
_QUOTED_CHARACTERS = 60  # of a line or a list, in a message

_NAMES = ("switchname", "blockname", "aggregatedblock")
_KEYS = (*_NAMES, "nodes", "switches", "linkspeed", "level", "blockindex", "blocklevel", "blocksize", "blocksizes")
_YAML_KEYS = ("switch", "block", "nodes", "children")
# Key=value or Key="a value". The value may be missing, so the next Key= is not taken for it.
_SETTING = re.compile(r'\s*(\w+)\s*=\s*(?:"([^"]*)"|(?!\w+\s*=)(\S+))?(?=\s|$)')
_COMMENT = re.compile(r"(?<!\\)#.*")
_INCLUDE = re.compile(r'\s*include\s+"?([^"=]+?)"?\s*', re.IGNORECASE)
_IS_YAML = re.compile(r"---|- |\[")
_MOST_FILES = 1000  # files that include each other twice over could otherwise take for ever


def _count(hosts: str) -> int:
    """Returns how many hosts the list names, without expanding it. Raises ValueError if a range cannot be read."""

    def in_brackets(ranges: str) -> int:
        count = 0
        for each in ranges.split(","):
            if not (match := _RANGE.fullmatch(each)):
                raise ValueError(f"{each[:_QUOTED_CHARACTERS]!r} is not a range")
            count += max(int(match[2] or match[1]) - int(match[1]), 0) // int(match[3] or 1) + 1
        return count

    return sum(math.prod(map(in_brackets, _BRACKETS.findall(name))) for name in _NAME.findall(hosts))


def _split_where_padding_ends(match: re.Match[str]) -> str:
    """Returns `01-99,100-128` for Slurm's `01-128`, since ClusterShell wants both ends of a range equally wide."""
    low, high = match.groups()
    return f"{low}-{'9' * len(low)},{10 ** len(low)}-{high}" if len(high) > len(low) else match[0]


def _expand(hosts: str, room: int) -> frozenset[str]:
    """Returns the list's hosts, in lower case. Raises InputError if it cannot be read, or names more than `room`."""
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
    """Returns each rack's hosts. Of racks with the same hosts, like the leaves of rail wiring, the first is kept.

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
    """Returns the racks that each host is in, given each rack's host list."""
    found: dict[str, list[str]] = {}
    for rack, hosts in distinct_racks(racks).items():
        for host in hosts:
            found.setdefault(host, []).append(rack)
    return found


def in_natural_order(name: str) -> tuple[list[str | int], str]:
    """Returns a sort key that puts n9 before n10. It parts n01 from n1 too, so that every process agrees."""
    parts = _NUMBER.split(name)  # text and numbers by turns, starting with text
    return [int(part) if index % 2 == 1 else part for index, part in enumerate(parts)], name


class _Leaf(NamedTuple):
    place: str  # for a message
    name: str
    hosts: str


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Yields each joined line with its number. As in Slurm, comments are cut before a backslash joins lines."""
    joined, first = "", 1
    for number, line in enumerate([*re.split(r"\r\n|\r|\n", text), ""], 1):
        line = _COMMENT.sub("", line).rstrip()
        if line.endswith("\\"):
            joined += line[:-1]
            continue
        if (joined + line).strip():
            yield first, joined + line
        joined, first = "", number + 1


def _settings(line: str, place: str) -> dict[str, str]:
    found, at = {}, 0
    while at < len(line):
        match = _SETTING.match(line, at)
        if not match:
            rest = line[at:].strip()[:_QUOTED_CHARACTERS]
            raise InputError(f"{place}: cannot read {rest!r}: expected a line like `SwitchName=s0 Nodes=host[0-7]`")
        key, value = match[1].lower(), match[2] or match[3] or ""
        if key not in _KEYS:
            raise InputError(f"{place}: unknown key {match[1]!r}: {suggest(key, _KEYS)}")
        if key in found:
            raise InputError(f"{place}: {match[1]} stands twice: keep one")
        found[key], at = "" if value == "(null)" else value, match.end()
    return found


def _leaves_in_conf(path: Path, text: str, including: tuple[Path, ...], read: list[Path]) -> Iterator[_Leaf]:
    read.append(path)
    for number, line in _lines(text):
        place = f"{path}, line {number}"
        if include := _INCLUDE.fullmatch(line):
            other = path.parent / include[1]
            try:
                included = read_text(other, MAX_BYTES)
            except (InputError, ValueError) as error:
                raise InputError(f"{place}: {error}") from None
            if other.resolve() in (*including, path.resolve()) or len(read) >= _MOST_FILES:
                raise InputError(f"{place}: {other} includes itself, or is past the limit of {_MOST_FILES:,} files")
            yield from _leaves_in_conf(other, included, (*including, path.resolve()), read)
            continue
        keys = _settings(line, place)
        name = keys.get("switchname") or keys.get("blockname")
        if "nodes" in keys and not (name or "aggregatedblock" in keys):
            raise InputError(f"{place}: its nodes have no SwitchName or BlockName")
        if "switchname" in keys and not {"nodes", "switches"} & keys.keys():
            raise InputError(f"{place}: the switch has neither Nodes nor Switches: give it one of them")
        if keys.get("nodes") and keys.get("switches") and "level" not in keys:
            raise InputError(f"{place}: the switch has both Nodes and Switches, which Slurm refuses: keep one")
        # scontrol also lists the nodes under each upper switch.
        is_leaf = not keys.get("switches") and keys.get("level", "0") == "0"
        if name and is_leaf and keys.get("nodes"):
            yield _Leaf(place, name, keys["nodes"])


def _is_true(value: object) -> bool:
    return str(value).lower() in ("true", "yes", "1")


def _leaves_in_yaml(path: Path, topologies: Any) -> list[_Leaf]:
    """Returns the leaves of the cluster's default topology, which is the first unless another says so."""
    try:
        chosen = next((each for each in topologies if _is_true(each.get("cluster_default"))), topologies[0])
        if "tree" in chosen:
            entries = [(each["switch"], each) for each in chosen["tree"]["switches"] if not each.get("children")]
        elif "block" in chosen:
            entries = [(each["block"], each) for each in chosen["block"]["blocks"]]
        else:
            raise InputError(
                f"{path}: the default topology, {chosen['topology']}, has no tree or blocks to be racks: "
                "list them under topology.racks in the config"
            )
        for name, entry in entries:
            if unknown := set(entry).difference(_YAML_KEYS):
                key = min(map(str, unknown))
                raise InputError(f"{path}: {name} has the unknown key {key!r}: {suggest(key, _YAML_KEYS)}")
            if "switch" in entry and not entry.get("nodes"):
                raise InputError(f"{path}: the switch {name} has neither nodes nor children: give it one of them")
        lists = ((name, entry.get("nodes")) for name, entry in entries)
        return [
            _Leaf(f"{path}, {name}", str(name), ",".join(map(str, hosts)) if isinstance(hosts, list) else str(hosts))
            for name, hosts in lists
            if hosts
        ]
    except (LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is not a list of topologies, each with a tree of switches or with blocks") from None


def racks_in_slurm_file(path: Path) -> dict[str, str]:
    """Returns the host list of each leaf switch or block. As in Slurm, a topology.yaml overrides its topology.conf."""
    if path.name == "topology.conf" and path.with_suffix(".yaml").is_file():
        path = path.with_suffix(".yaml")
    text = read_text(path, MAX_BYTES)
    is_yaml = path.suffix.lower() in (".yaml", ".yml") or _IS_YAML.match(next(_lines(text), (0, ""))[1].strip())
    racks: dict[str, str] = {}
    places: dict[str, str] = {}
    for leaf in _leaves_in_yaml(path, parse_yaml(text, path)) if is_yaml else _leaves_in_conf(path, text, (), []):
        if leaf.name in racks:
            raise InputError(f"{leaf.place}: {leaf.name} is defined twice: give each its own name")
        racks[leaf.name], places[leaf.name] = leaf.hosts, leaf.place
    if not racks:
        raise InputError(f"{path} has no leaf with hosts, like `SwitchName=s0 Nodes=host[0-7]`")
    return {rack: racks[rack] for rack in distinct_racks(racks, places)}
