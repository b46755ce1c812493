"""Streams the long list in a large JSON file."""

import codecs
from collections.abc import Iterator
from typing import IO, Any

import ijson
import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.files import unicode_encoding

MAX_DEPTH = 100
_MAX_ITEM_BYTES = 32_000_000
_CHUNK_BYTES = 1 << 15
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_CHANGE = np.zeros(256, np.int32)
_DEPTH_CHANGE[list(b"[{")], _DEPTH_CHANGE[list(b"]}")] = 1, -1


class DepthGuard:
    """Parsers need memory or stack for each level, so depth is checked before they see a chunk."""

    def __init__(self) -> None:
        self._depth, self._in_string, self._escape = 0, 0, b""

    def check(self, chunk: bytes) -> None:
        chunk = (self._escape + chunk).replace(b"\\\\", b"")
        self._escape = b"\\" * chunk.endswith(b"\\")
        marks = np.frombuffer(chunk.replace(b'\\"', b"").translate(None, _NOT_STRUCTURE), np.uint8)
        if len(marks):
            in_string = (np.cumsum(marks == ord('"'), dtype=np.int32) + self._in_string) & 1
            depth = np.cumsum(_DEPTH_CHANGE[marks] * (1 - in_string), dtype=np.int32) + self._depth
            if depth.max() > MAX_DEPTH:
                raise InputError(f"its JSON is nested past the limit of {MAX_DEPTH} levels")
            self._depth, self._in_string = int(depth[-1]), int(in_string[-1])


def _utf8_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """Profilers copy names into their traces unchecked, so a bad byte is replaced."""
    chunk = stream.read(_CHUNK_BYTES)
    decoder = codecs.getincrementaldecoder(unicode_encoding(chunk))(errors="replace")
    while chunk:
        yield decoder.decode(chunk).encode()
        chunk = stream.read(_CHUNK_BYTES)


def stream_items(stream: IO[bytes], list_key: str, header: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The objects in the top-level list `list_key`. The top-level keys named in `header` get their values."""
    items, values = ijson.sendable_list(), {key: ijson.sendable_list() for key in header}
    parser = ijson.items_coro(items, f"{list_key}.item")
    # Each key costs a parse of its own. Only the first is looked for past the list's start, where few files put it.
    lookouts = {key: ijson.items_coro(found, key) for key, found in values.items()}
    guard, since_item = DepthGuard(), 0
    try:
        for chunk in _utf8_chunks(stream):
            guard.check(chunk)
            for receiver in (parser, *lookouts.values()) if chunk else ():
                receiver.send(chunk)
            for position, (key, found) in enumerate(values.items()):
                if found or (items and position):
                    header[key] = found[0] if found else None
                    lookouts.pop(key, None)
            since_item = 0 if items else since_item + len(chunk)
            if since_item > _MAX_ITEM_BYTES:
                raise InputError(f"it goes on past the limit of 32 MB without a whole entry of {list_key!r}")
            yield from (item for item in items if isinstance(item, dict))
            items.clear()
        parser.close()
    except (ijson.JSONError, UnicodeError, ArithmeticError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"its JSON is {'cut short' if 'EOF' in cause else 'damaged'} ({cause})") from None
