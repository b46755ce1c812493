"""The names of a table's rows and columns."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

from spectra_torch.importers.tables.numerals import Cell
from spectra_torch.importers.tables.sheet import Ambiguous

Role = Literal["sender", "receiver"]
_ROLE_OF: dict[str, Role] = {
    **dict.fromkeys(["src", "source", "sources", "from", "sender", "senders", "origin", "tx"], "sender"),
    **dict.fromkeys(["send", "sending"], "sender"),
    **dict.fromkeys(["dst", "dest", "destination", "destinations", "to", "receiver", "receivers"], "receiver"),
    **dict.fromkeys(["target", "targets", "rx", "recv", "receive", "receiving"], "receiver"),
}
_PREFIX = re.compile(rf"({'|'.join(_ROLE_OF)})(?:[ _:-]+(?=.)|(?=\d))")
_TOTALS = {"total", "totals", "sum", "grand total", "row total", "column total", "subtotal", "all"}


def label_of(cell: Cell) -> str:
    """The cell as a name, without the apostrophe that keeps a label as text in a spreadsheet."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"  # a float holds 15 decimal digits exactly, and 3.0 is named "3"
    if whole := re.fullmatch(r"(\d+)\.0", cell):  # as pandas writes a column of whole numbers that has had a gap
        return whole[1]
    return unicodedata.normalize("NFC", cell.removeprefix("'"))


def spaced(cell: Cell) -> str:
    """With a space at each hump of camel case, but none inside a unit like `MiB`."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label_of(cell))


def words_of(cell: Cell) -> list[str]:
    """In lower case. `srcRack`, `src_rack` and `Src rack` have the same."""
    return re.findall(r"[^\W\d_]+", spaced(cell).casefold())


def roles_in(cell: Cell) -> list[Role]:
    return [_ROLE_OF[word] for word in words_of(cell) if word in _ROLE_OF]


def opposite(role: Role) -> Role:
    return "receiver" if role == "sender" else "sender"


def role_of_rows(corner: Cell) -> list[Role]:
    """None or one. A corner names the rows first, as `from\\to` does, unless it says otherwise, as `cols=src` does."""
    words, first = words_of(corner), roles_in(corner)[:1]
    if words == ["to"]:
        raise Ambiguous("its corner says 'to', which could be of the rows or the columns: write from\\to or to\\from")
    axis = next((word for word in words if re.fullmatch(r"(row|col|column)s?", word)), "row")
    return first if axis.startswith("row") else list(map(opposite, first))


def role_of_title(cell: Cell) -> Role | None:
    """Of an axis's title, like `Source rack`."""
    roles = roles_in(cell)
    return roles[0] if len(roles) == 1 and len(words_of(cell)) <= 2 else None


def key_of(label: str) -> str:
    """Without case, extra spaces or a prefix like "src", so that a row's label matches its column's."""
    plain = " ".join(label.casefold().split())
    prefix = _PREFIX.match(plain)
    return plain[prefix.end() :] if prefix else plain


def role_by_prefix(labels: Sequence[str]) -> Role | None:
    prefixes = [_PREFIX.match(label.casefold()) for label in labels]
    roles = {_ROLE_OF[prefix[1]] if prefix else None for prefix in prefixes}
    return roles.pop() if len(roles) == 1 else None


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold().rstrip(": ") in _TOTALS


def counts_up(labels: Sequence[str]) -> bool:
    """By one, from 0 or from 1."""
    return any(list(labels) == [str(first + step) for step in range(len(labels))] for first in (0, 1))


def unless_only_numbered(labels: Sequence[str]) -> tuple[str, ...] | None:
    """None if they only number the rows from 0."""
    return None if list(labels) == [str(index) for index in range(len(labels))] else tuple(labels)
