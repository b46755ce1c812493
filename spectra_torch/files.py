"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from spectra_torch.errors import InputError
from spectra_torch.units import format_bytes

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# How much of a file without a byte-order mark is looked at for UTF-16. A round figure: a few lines are enough
# to see that every other byte is zero.
_SNIFFED_BYTES = 512
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")


def unicode_encoding(head: bytes) -> str:
    """Which Unicode encoding a file that starts with `head` is in, if it is in one."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # In UTF-16, one byte of each ASCII character is zero.
    even = head[0:_SNIFFED_BYTES:2]
    odd = head[1:_SNIFFED_BYTES:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


def decode(data: bytes) -> str:
    """The text of a file, in whichever encoding it has.

    A byte that is not UTF-8 is read alone as cp1252, so that one stray byte spoils nothing else.
    Digits and separators are the same in every Windows code page; only labels can differ.
    """
    encoding = unicode_encoding(data)
    if not encoding.startswith("utf-8"):
        return data.decode(encoding, errors="replace")
    text = data.decode(encoding, errors="surrogateescape")
    return _STRAY_BYTES.sub(lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text)


def read_text(path: Path, max_bytes: int) -> str:
    """A file's text, in whichever encoding it has. Raises InputError if it is unreadable or over `max_bytes`."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {format_bytes(max_bytes)}: is it the right file?")
    return decode(data)


@contextmanager
def atomic_writer(path: Path) -> Iterator[BinaryIO]:
    """A file that appears at `path` only once it is complete."""
    if path.exists() and not path.is_file():
        # A device or a pipe, such as /dev/stdout, must be written to and not replaced.
        with path.open("wb") as file:
            yield file
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    except BaseException as error:
        if draft.exists():
            draft.unlink()
        if isinstance(error, OSError) and error.filename == str(draft):
            error.filename = str(path)
        raise


def write_atomically(path: Path, data: bytes) -> None:
    with atomic_writer(path) as file:
        file.write(data)
