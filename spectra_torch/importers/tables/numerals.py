"""Numbers as spreadsheets in any language write them."""

import re
from typing import Literal

DecimalMark = Literal["point", "comma"]
Cell = str | float


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Matches a number, in four groups: sign, whole part with any marks between thousands, fraction, exponent."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}'’_ \u00a0\u202f\u2009]\d{{3}})+"
    in_lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    sign = r"[+\-−]?"
    whole = rf"{grouped}{in_lakhs}|\d+|(?=[{decimal}]\d)"  # the last is the empty whole part of ".5"
    return re.compile(rf"({sign})({whole})(?:[{decimal}](\d*))?([eE][+-]?\d+)?")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)


def to_number(cell: Cell, mark: DecimalMark) -> float | None:
    """The cell's value when read with this decimal mark, or None if it is then no number."""
    if not isinstance(cell, str) or cell.isdecimal() or _NOT_FINITE.fullmatch(cell):
        return float(cell)
    match = _PATTERNS[mark].fullmatch(cell)
    if match is None:
        return None
    sign, whole, fraction, exponent = match.groups("")
    sign = sign.replace("−", "-")
    digits = re.sub(r"[^0-9]", "", whole)
    return float(f"{sign}0{digits}.{fraction}{exponent}")


def is_number(cell: Cell) -> bool:
    return to_number(cell, "point") is not None or to_number(cell, "comma") is not None
