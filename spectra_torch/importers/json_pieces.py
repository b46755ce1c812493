"""Cuts a large JSON file into small documents, between the entries of its long list.

Each byte goes into one piece, behind a lead that puts a parser into the state that it would have had there.
So the file is valid if all of its pieces are, and a wrong cut in a damaged file cannot hide the damage.
"""

import codecs
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Literal

import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.files import unicode_encoding
from spectra_torch.importers.json_brackets import CHUNK_BYTES, MAX_DEPTH, TOO_DEEP, BracketScanner
from spectra_torch.importers.json_damage import Position, cut_short, damaged, only_ends_early

# An entry is held whole, so this trades the largest readable entry against the memory a bad file takes. Not tuned.
_MAX_ENTRY_BYTES = 32_000_000

LIST_STAND_IN = ""  # the list's key in every piece but the head
_LEAD_AT_LIST_START = b'{"":['
_LEAD_AFTER_ENTRY = b'{"":[{}'
_CLOSING = b"]}"
_LIST_DEPTH = 2  # between the entries of a list in the top-level object


@dataclass(frozen=True)
class Piece:
    """A stretch of the file. The head ends as the list opens, and the tail is all that follows its last entry.

    A file without the list is all head.
    """

    part: Literal["head", "entries", "tail"]
    start: Position
    lead: bytes
    text: bytes
    closing: bytes
    entry_ends: list[int]  # in `text`, for each entry that is an object or a list

    @property
    def lead_entries(self) -> int:
        """How many entries of the document's list are made up."""
        return 1 if self.lead == _LEAD_AFTER_ENTRY else 0

    def document(self) -> bytes:
        return b"".join((self.lead, self.text, self.closing))

    def entry(self, index: int) -> bytes:
        """The text of an entry, in a valid piece whose entries are all objects."""
        start = self.entry_ends[index - 1] if index else 0
        return self.text[start : self.entry_ends[index]].lstrip(b", \t\r\n")

    def refusal(self, error: json.JSONDecodeError) -> InputError:
        """What to tell the user about an error in parsing `document()`."""
        if not self.closing and only_ends_early(error):
            return cut_short(self.start.after(self.text))
        return damaged(error, len(self.lead), self.start)


def _utf8_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """The stream in chunks of UTF-8. A bad byte is replaced, since profilers copy names unchecked."""
    chunk = stream.read(CHUNK_BYTES)
    encoding = unicode_encoding(chunk)
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    while chunk:
        unfinished_character, _ = decoder.getstate()
        if encoding == "utf-8" and not unfinished_character and chunk.isascii():
            yield chunk
        else:
            yield decoder.decode(chunk).encode()
        chunk = stream.read(CHUNK_BYTES)
    yield decoder.decode(b"", final=True).encode()


def _key_before(text: bytearray, value_at: int) -> object:
    """The key of the value that starts at this offset. It may be anything if the JSON is damaged."""
    end = text.rfind(b'"', 0, value_at)
    start = text.rfind(b'"', 0, max(end, 0))
    if start < 1 or text[start - 1] == ord("\\"):  # no key, or one with a quote in it
        return None
    try:
        return json.loads(text[start : end + 1].decode())
    except ValueError:
        return None


class _Cutter:
    """Call `feed` with each chunk of UTF-8 in order, then `rest` once."""

    def __init__(self, list_key: str) -> None:
        self._list_key = list_key
        self._scanner = BracketScanner()
        self._part: Literal["head", "entries", "tail"] = "head"
        self._pending = bytearray()  # what is in no piece yet
        self._start = Position()  # of the pending text
        self._lead = b""

    def feed(self, chunk: bytes) -> Iterator[Piece]:
        offsets, depths = self._scanner.scan(chunk)
        offsets = offsets + len(self._pending)
        self._pending += chunk
        if len(too_deep := offsets[depths > MAX_DEPTH]):
            del self._pending[too_deep[0] :]
            raise self._damage_or(TOO_DEEP)

        if self._part == "head":
            list_at = next(filter(self._opens_the_list, offsets[depths == _LIST_DEPTH].tolist()), None)
            if list_at is not None:
                yield self._cut(list_at + 1, [])
                self._part = "entries"
                self._lead = _LEAD_AT_LIST_START
                depths = depths[offsets > list_at]
                offsets = offsets[offsets > list_at] - (list_at + 1)

        if self._part == "entries":
            past_the_list = np.logical_or.accumulate(depths < _LIST_DEPTH)
            if entry_ends := (offsets[(depths == _LIST_DEPTH) & ~past_the_list] + 1).tolist():
                yield self._cut(entry_ends[-1], entry_ends)
                self._lead = _LEAD_AFTER_ENTRY
            if past_the_list.any():
                self._part = "tail"

        if len(self._pending) > _MAX_ENTRY_BYTES:
            limit = f"the limit of {_MAX_ENTRY_BYTES // 10**6} MB"
            raise self._damage_or(f"it goes on past {limit} without a whole entry of {self._list_key!r}")

    def rest(self) -> Piece:
        part: Literal["head", "tail"] = "head" if self._part == "head" else "tail"
        return Piece(part, self._start, self._lead, bytes(self._pending), b"", [])

    def _opens_the_list(self, offset: int) -> bool:
        return self._pending[offset] == ord("[") and _key_before(self._pending, offset) == self._list_key

    def _cut(self, length: int, entry_ends: list[int]) -> Piece:
        piece = Piece(self._part, self._start, self._lead, bytes(self._pending[:length]), _CLOSING, entry_ends)
        del self._pending[:length]
        self._start = self._start.after(piece.text)
        return piece

    def _damage_or(self, passed_limit: str) -> InputError:
        """One stray quote makes the scan take text for structure, so damage comes before a limit that seems passed."""
        piece = self.rest()
        try:
            # Numbers and objects are dropped as they are met, since only an error is wanted.
            json.loads(piece.document().decode(), parse_int=len, parse_float=len, object_pairs_hook=len)
        except json.JSONDecodeError as error:
            if not only_ends_early(error):
                return piece.refusal(error)
        return InputError(f"{passed_limit}, from {piece.start}. Check that it is a trace as PyTorch wrote it")


def cut_into_pieces(stream: IO[bytes], list_key: str) -> Iterator[Piece]:
    """Yields the file's pieces in order, unchecked. Raises InputError if it is too deep or an entry is too long."""
    cutter = _Cutter(list_key)
    for chunk in _utf8_chunks(stream):
        yield from cutter.feed(chunk)
    yield cutter.rest()
