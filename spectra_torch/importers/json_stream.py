"""Streams the long list in a large JSON file."""

import codecs
from collections.abc import Iterator, Sequence
from typing import IO, Any

import ijson
import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.files import unicode_encoding

# These three are round figures, not tuned.
# Refuses deeper JSON to spare the parsers' stack: a tenth of Python's default recursion limit.
MAX_DEPTH = 100
# An entry is built whole in memory, so this trades the largest readable entry against the memory a bad file takes.
_MAX_ITEM_BYTES = 32_000_000
# A larger chunk means fewer calls into the parsers, but more parsed entries held at once.
_CHUNK_BYTES = 1 << 15

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_CHANGE = np.zeros(256, np.int32)  # by byte value
_DEPTH_CHANGE[list(b"[{")] = 1
_DEPTH_CHANGE[list(b"]}")] = -1


class DepthGuard:
    """Refuses JSON that is nested past MAX_DEPTH, since parsers need memory or stack for each level.

    Make one for each document, and call `check` on each chunk in order, before a parser sees that chunk.
    """

    def __init__(self) -> None:
        self._depth = 0
        self._in_string = False
        self._open_escape = b""  # a backslash that ended the last chunk, and so escapes the next one's first byte

    def check(self, chunk: bytes) -> None:
        chunk = (self._open_escape + chunk).replace(b"\\\\", b"")
        self._open_escape = b"\\" if chunk.endswith(b"\\") else b""
        quotes_and_brackets = chunk.replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
        if not quotes_and_brackets:
            return
        marks = np.frombuffer(quotes_and_brackets, np.uint8)
        # Each quote switches between inside and outside a string. Brackets inside one are only text.
        in_string = np.logical_xor.accumulate(marks == ord('"')) ^ self._in_string
        depth = self._depth + np.cumsum(np.where(in_string, 0, _DEPTH_CHANGE[marks]), dtype=np.int32)
        if depth.max() > MAX_DEPTH:
            raise InputError(f"its JSON is nested past the limit of {MAX_DEPTH} levels")
        self._depth = int(depth[-1])
        self._in_string = bool(in_string[-1])


def _utf8_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """The stream in chunks of UTF-8. A bad byte is replaced, since profilers copy names unchecked."""
    chunk = stream.read(_CHUNK_BYTES)
    decoder = codecs.getincrementaldecoder(unicode_encoding(chunk))(errors="replace")
    while chunk:
        yield decoder.decode(chunk).encode()
        chunk = stream.read(_CHUNK_BYTES)


def stream_items(
    stream: IO[bytes], list_key: str, header: dict[str, Any], name_parts: Sequence[str] | None = None
) -> Iterator[dict[str, Any]]:
    """Yields the objects in the top-level list `list_key`, and raises InputError for JSON that cannot be read.

    Given `name_parts`, it may skip the objects whose "name" contains none of them.
    The top-level keys named in `header` get their values as a side effect, so read them after the last object.
    """
    items = ijson.sendable_list()
    values = {key: ijson.sendable_list() for key in header}
    parser = ijson.items_coro(items, f"{list_key}.item")
    lookouts = {key: ijson.items_coro(found, key) for key, found in values.items()}
    guard = DepthGuard()
    bytes_since_item = 0
    try:
        for chunk in _utf8_chunks(stream):
            guard.check(chunk)
            if chunk:  # an empty one would tell the parsers that the file has ended
                for receiver in (parser, *lookouts.values()):
                    receiver.send(chunk)
            for key, found in values.items():
                if found:
                    header[key] = found[0]
                    lookouts.pop(key, None)
            bytes_since_item = 0 if items else bytes_since_item + len(chunk)
            if bytes_since_item > _MAX_ITEM_BYTES:
                raise InputError(f"it goes on past the limit of 32 MB without a whole entry of {list_key!r}")
            yield from (item for item in items if isinstance(item, dict))
            items.clear()
        parser.close()
    except (ijson.JSONError, UnicodeError, ArithmeticError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"its JSON is {'cut short' if 'EOF' in cause else 'damaged'} ({cause})") from None
