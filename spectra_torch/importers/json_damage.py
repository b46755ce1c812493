"""Says where JSON is damaged, and what to do about it."""

import json
import re
from typing import NamedTuple

import numpy as np

from spectra_torch.errors import InputError

# Shown on each side of the damage: enough to find it by eye in a file of one line, and still a short message.
_EXCERPT_CHARACTERS = 30
# What a cut can leave of a number, a word such as `false`, or an escape.
_UNFINISHED_TOKEN = re.compile(r"[\w.+\\-]{0,12}\s*")
_PYTHON_FRAME = re.compile(r'"cat"\s*:\s*"python_function"')


class Position(NamedTuple):
    """A place in a file's text. Both numbers start at 1, and a column counts bytes of UTF-8."""

    line: int = 1
    column: int = 1

    def after(self, text: bytes) -> "Position":
        last_break = text.rfind(b"\n")
        if last_break < 0:
            return Position(self.line, self.column + len(text))
        breaks = np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n"))  # several times faster than bytes.count
        return Position(self.line + int(breaks), len(text) - last_break)

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column}"


def only_ends_early(error: json.JSONDecodeError) -> bool:
    """Whether the text might have been valid, had it gone on."""
    if error.msg.startswith("Extra data"):
        return False
    return error.msg.startswith("Unterminated string") or bool(_UNFINISHED_TOKEN.fullmatch(error.doc, error.pos))


def cut_short(end: Position) -> InputError:
    return InputError(f"its JSON is cut short at {end}: copy it again, or let the job finish writing it")


def damaged(error: json.JSONDecodeError, lead_length: int, start: Position) -> InputError:
    """The refusal for an error in a text that was parsed behind a made-up lead, and is at `start` in its file."""
    before = error.doc[lead_length : error.pos]
    excerpt = before[-_EXCERPT_CHARACTERS:] + error.doc[error.pos : error.pos + _EXCERPT_CHARACTERS]
    cause = error.msg.removesuffix(" at")
    message = f"its JSON is damaged at {start.after(before.encode())} ({cause}), near {excerpt.strip()!r}"
    if _PYTHON_FRAME.match(before, max(before.rfind('"cat"'), 0)):
        message += ". Older profilers do not escape the names of Python frames: profile without with_stack"
    else:
        message += ". Mend it there, or copy or write the file again"
    return InputError(message)
