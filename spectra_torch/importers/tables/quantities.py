"""Units that a table states for its own numbers."""

import re
from collections.abc import Iterable

from spectra_torch.importers.tables.labels import label_of, spaced
from spectra_torch.importers.tables.numerals import Cell
from spectra_torch.importers.tables.sheet import Account, Ambiguous, Reading, Row, quoted

_UNIT = re.compile(
    r"(?<![^\W_])(?:(?P<prefix>[kmgt])(?P<binary>i)?|(?P<word>kilo|mega|giga|tera) ?)?"
    r"(?P<base>bytes?|bits?|b)(?P<rate>ps|/s(?:ec)?)?(?![^\W_])",
    re.IGNORECASE,
)
# Cells of a row of units that say nothing of bytes.
_OTHER_UNITS = re.compile(r"[-–]|[(\[].*[)\]]|units?|ids?|names?|racks?|ranks?|tokens?|text|str(ing)?|int|float", re.I)


def bytes_in_unit(cell: Cell) -> float | None:
    """Of the unit that the cell names, as `MB` or `size (GiB)` do. A rate raises Ambiguous, as it is no size."""
    for match in _UNIT.finditer(spaced(cell)):
        prefix = match["prefix"] or match["word"]
        if match["base"] == "b" and not prefix and not match["rate"]:  # far likelier a rack's name than a bit
            continue
        if match["rate"]:
            raise Ambiguous(
                f"{quoted(cell)} is a rate, and demand is bytes in one step: multiply it by the step's time"
            )
        # `Gb` is bits, but `size_gb` is only a name in lower case.
        is_bits = match["base"].lower().startswith("bit") or (match["base"] == "b" and prefix[0].isupper())
        power = "kmgt".index(prefix[0].lower()) + 1 if prefix else 0
        if power or is_bits or not _UNIT.search(spaced(cell), match.end()):  # `bytes (MB)` is MB
            return (1024 if match["binary"] else 1000) ** power / (8 if is_bits else 1)
    return None


def is_row_of_units(row: Row) -> bool:
    """Of text alone, and with at least one cell that is nothing but a unit."""
    cells = [label_of(cell) for cell in row.filled]
    units = [bool(_OTHER_UNITS.fullmatch(cell) or (cell != "b" and _UNIT.fullmatch(cell))) for cell in cells]
    return row.is_text and (all(units) or (len(cells) > 2 and all(units[1:]) and len(set(cells[1:])) == 1))


def stated_scale(cells: Iterable[Cell], reading: Reading, account: Account) -> float:
    """The bytes in the one unit that those of `cells` with a unit name, or 1."""
    named = {size: cell for cell in cells if (size := bytes_in_unit(cell)) is not None}
    if len(named) > 1:
        raise Ambiguous(f"its units differ: {' and '.join(map(quoted, named.values()))}. Convert it to one")
    size, cell = next(iter(named.items()), (1.0, ""))
    if size != 1 and reading.scale not in (1, size):
        raise Ambiguous(f"it says {quoted(cell)}, and --scale says {reading.scale:g} bytes: leave out one")
    if size != 1:
        account.has_told_of_a_unit = True
        account.remarks.append(f"its numbers are in units of {size:,.10g} bytes, as {quoted(cell)} says")
    return size / reading.scale if size != 1 else 1.0


def mention_units(rows: Iterable[Row], reading: Reading, account: Account) -> None:
    """A title may name a unit for any reason, so that is never applied. But the user must hear of it."""
    for row in () if account.has_told_of_a_unit else rows:
        for cell in row.filled:
            match = _UNIT.search(spaced(cell))
            if match and (match["prefix"] or match["word"]) and reading.scale == 1:
                text = f"line {row.line} mentions {match[0]}, but the numbers are read as bytes"
                account.remarks.append(f"{text}: if they are not, give the bytes in a unit as --scale")
                account.has_told_of_a_unit = True
                return
