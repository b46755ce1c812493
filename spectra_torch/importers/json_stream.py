"""Streams the long list in a large JSON file, and builds only the entries that are asked for.

`json_pieces` cuts the file where `json_brackets` finds that entries end, and msgspec parses each piece. A piece that
msgspec will not take goes to the slower `json` module, which either reads it or tells `json_damage` what is wrong.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import msgspec

from spectra_torch.errors import InputError
from spectra_torch.importers.json_brackets import MAX_DEPTH, DepthGuard
from spectra_torch.importers.json_pieces import LIST_STAND_IN, Piece, cut_into_pieces

__all__ = ["MAX_DEPTH", "DepthGuard", "stream_items"]

# Trades memory against searching a name again. It is a few times all the names of a real trace without stacks.
_REMEMBERED_CHARACTERS = 2_000_000


class _Named(msgspec.Struct, gc=False):
    """An entry whose other fields are checked as JSON, but not built."""

    name: str = ""


_NAMES = msgspec.json.Decoder(dict[str, list[_Named]])
_MEMBERS = msgspec.json.Decoder(dict[str, msgspec.Raw])


class _WantedNames(dict[str, bool]):
    """Whether a name contains one of the parts. A trace repeats few names, and a look-up is cheaper than a search."""

    def __init__(self, parts: Sequence[str]) -> None:
        self._pattern = re.compile("|".join(map(re.escape, parts)))
        self._characters = 0

    def __missing__(self, name: str) -> bool:
        if self._characters > _REMEMBERED_CHARACTERS:
            self.clear()
            self._characters = 0
        self._characters += len(name)
        self[name] = self._pattern.search(name) is not None
        return self[name]


def _parse_slowly(piece: Piece) -> Any:
    """Also takes what Python's own writer allows: NaN and Infinity become None, and half a surrogate pair a "?"."""
    try:
        value = json.loads(piece.document().decode(), parse_constant=lambda word: None)
    except json.JSONDecodeError as error:
        raise piece.refusal(error) from None
    except ValueError:
        raise InputError(
            f"its JSON is damaged after {piece.start} (a number has thousands of digits): write it again"
        ) from None
    if re.search(rb"\\u[dD]", piece.text):  # half a pair could be neither printed nor saved
        return json.loads(json.dumps(value, ensure_ascii=False).encode(errors="replace"))
    return value


def _all_objects(piece: Piece) -> list[dict[str, Any]]:
    try:
        entries = msgspec.json.decode(piece.document())[LIST_STAND_IN]
    except msgspec.DecodeError:
        entries = _parse_slowly(piece)[LIST_STAND_IN]
    return [entry for entry in entries[piece.lead_entries :] if isinstance(entry, dict)]


def _wanted_objects(piece: Piece, wanted: _WantedNames) -> list[dict[str, Any]]:
    try:
        entries = _NAMES.decode(piece.document())[LIST_STAND_IN][piece.lead_entries :]
        return [msgspec.json.decode(piece.entry(index)) for index, entry in enumerate(entries) if wanted[entry.name]]
    except msgspec.DecodeError:  # damage, or only an entry that is no object, or a name that is no string
        return [entry for entry in _all_objects(piece) if isinstance(entry.get("name"), str) and wanted[entry["name"]]]


def _members(piece: Piece, keys: Sequence[str]) -> dict[str, Any]:
    """The values of those top-level `keys` that stand in the head or the tail."""
    try:
        unbuilt = _MEMBERS.decode(piece.document())
        return {key: msgspec.json.decode(unbuilt[key]) for key in keys if key in unbuilt}
    except msgspec.DecodeError:
        value = _parse_slowly(piece)
        return {key: value[key] for key in keys if isinstance(value, dict) and key in value}


def stream_items(
    stream: IO[bytes], list_key: str, header: dict[str, Any], name_parts: Sequence[str] | None = None
) -> Iterator[dict[str, Any]]:
    """Yields the objects in the top-level list `list_key`, and raises InputError for JSON that cannot be read.

    Given `name_parts`, it may skip the objects whose "name" contains none of them, which is several times faster.
    The top-level keys named in `header` get their values as a side effect, so read them after the last object.
    """
    wanted = None if name_parts is None else _WantedNames(name_parts)
    for piece in cut_into_pieces(stream, list_key):
        if piece.part == "entries":
            yield from _all_objects(piece) if wanted is None else _wanted_objects(piece, wanted)
            continue
        members = _members(piece, [*header, list_key])
        if piece.part == "tail" and list_key in members:
            raise InputError(f"it has {list_key!r} twice: keep each trace in a file of its own")
        header.update((key, members[key]) for key in list(header) if key in members)
