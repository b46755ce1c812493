"""Finds how JSON is nested, many times faster than a parser, by looking only at its brackets and quotes."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spectra_torch.errors import InputError

# Refuses deeper JSON to spare the parsers' stack: a tenth of Python's default recursion limit. Not tuned.
MAX_DEPTH = 100
TOO_DEEP = f"its JSON is nested past the limit of {MAX_DEPTH} levels"
# Larger chunks mean fewer calls into numpy and the parsers, but the allocator then maps fresh pages for each.
# From 48 to 256 KB the times are within a fifth of each other, and this is the largest that causes no page faults.
CHUNK_BYTES = 1 << 16

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_CURLY_BIT = 0x20  # all that tells { from [, and } from ]


class Brackets(NamedTuple):
    """The brackets of a chunk that stand outside strings, in order."""

    offsets: NDArray[np.intp]  # in the chunk
    depths: NDArray[np.int64]  # just after each bracket


class BracketScanner:
    """Make one for each document, and call `scan` on each chunk of its UTF-8 in order.

    It checks nothing: what it finds is right up to the first place where the JSON is damaged.
    """

    def __init__(self) -> None:
        self._depth = 0
        self._in_string = False
        self._open_escape = False  # a backslash ended the last chunk, and so escapes the next one's first byte

    def scan(self, chunk: bytes) -> Brackets:
        if not chunk:
            return Brackets(np.empty(0, np.intp), np.empty(0, np.int64))
        codes = np.frombuffer(self._without_escapes(chunk), np.uint8)
        as_curly = codes | _CURLY_BIT
        offsets = np.flatnonzero((as_curly == ord("{")) | (as_curly == ord("}")))

        # A bracket after an odd number of quotes is only text. Counting them for each stretch between two brackets
        # is far cheaper than a running count over every byte. The last stretch runs to the end of the chunk.
        is_quote = (codes == ord('"')).view(np.uint8)
        odd_stretches = np.bitwise_xor.reduceat(is_quote, np.concatenate(([0], offsets)))
        in_string = np.bitwise_xor.accumulate(odd_stretches).astype(bool) ^ self._in_string
        self._in_string = bool(in_string[-1])
        offsets = offsets[~in_string[:-1]]

        depths = self._depth + np.cumsum(np.where(as_curly[offsets] == ord("{"), 1, -1), dtype=np.int64)
        if len(depths):
            self._depth = int(depths[-1])
        return Brackets(offsets, depths)

    def _without_escapes(self, chunk: bytes) -> bytes:
        """The chunk with spaces for its escapes, so that every quote that is left starts or ends a string."""
        if self._open_escape:
            chunk = b" " + chunk[1:]
        if b"\\" in chunk:
            chunk = _ESCAPE.sub(b"  ", chunk)
        self._open_escape = chunk.endswith(b"\\")
        return chunk


class DepthGuard:
    """Refuses JSON that is nested past MAX_DEPTH, since parsers need memory or stack for each level.

    Make one for each document, and call `check` on each chunk in order, before a parser sees that chunk.
    """

    def __init__(self) -> None:
        self._scanner = BracketScanner()

    def check(self, chunk: bytes) -> None:
        for start in range(0, len(chunk), CHUNK_BYTES):
            if (self._scanner.scan(chunk[start : start + CHUNK_BYTES]).depths > MAX_DEPTH).any():
                raise InputError(TOO_DEEP)
