"""Racks from Slurm's topology.conf, its topology.yaml, or what `scontrol show topology` prints."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from spectra_torch.config.hostlists import distinct_racks
from spectra_torch.config.yaml_files import MAX_BYTES, parse_yaml
from spectra_torch.errors import InputError, suggest
from spectra_torch.files import read_text

_NAMES = ("switchname", "blockname", "aggregatedblock")
_KEYS = (*_NAMES, "nodes", "switches", "linkspeed", "level", "blockindex", "blocklevel", "blocksize", "blocksizes")
_YAML_KEYS = ("switch", "block", "nodes", "children")
_SETTING = re.compile(r'\s*(\w+)\s*=\s*(?:"([^"]*)"|(?!\w+\s*=)(\S+))?(?=\s|$)')
_COMMENT = re.compile(r"(?<!\\)#.*")
_INCLUDE = re.compile(r'\s*include\s+"?([^"=]+?)"?\s*', re.IGNORECASE)
_IS_YAML = re.compile(r"---|- |\[")
_MOST_FILES = 1000  # files that include each other twice over could otherwise take for ever
_QUOTED_CHARACTERS = 40


class _Leaf(NamedTuple):
    place: str  # for a message
    name: str
    hosts: str


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each with its first line's number. As in Slurm, comments are cut before a backslash joins lines."""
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
    """Of the cluster's default topology, which is the first unless another says so."""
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
    """The leaf switches or blocks, with their host lists. As in Slurm, a topology.yaml overrides its topology.conf."""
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
