"""Quantities as people write and read them."""

import math
import re
import unicodedata
from decimal import Decimal

from spectra_torch.errors import InputError

_QUANTITY = re.compile(r"([+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*([^\d.,]*)")
_SECONDS = {"min": "60", "s": "1", "ms": "1e-3", "us": "1e-6", "ns": "1e-9"}
_TIME_WORDS = {"μ": "u", "micro": "u", "milli": "m", "nano": "n", "seconds": "s", "second": "s", "sec": "s"}
_DATA = re.compile(r"(?i:([kmgtp]?)(i?))((?i:bits?|bytes?|b))\s*((?i:ps|/\s*s|/\s*sec))?")


def _split(text: object, example: str) -> tuple[Decimal, str]:
    match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", str(text)).strip())
    if not match:
        raise InputError(f"cannot read {text!r}: write a number (with a decimal point) and a unit, like {example}")
    number, unit = Decimal(match[1]), match[2]
    if number < 0 or not math.isfinite(float(number) * 2.0**64):
        raise InputError(f"{text!r} is {'negative' if number < 0 else 'too large'}")
    if not unit and number:
        raise InputError(f"{text!r} has no unit: write it like {example}")
    return number, unit


def parse_seconds(text: object) -> float:
    number, unit = _split(text, "10us or 25ms")
    unit = unit.lower() or "s"
    for word, short in _TIME_WORDS.items():
        unit = unit.replace(word, short)
    if unit not in _SECONDS:
        raise InputError(f"{text!r} is not a time: use ns, us, ms, s or min")
    return float(number * Decimal(_SECONDS[unit]))


def _parse_bits(text: object, *, rate: bool) -> float:
    example = "400Gbps or 50GB/s" if rate else "10GB"
    number, unit = _split(text, example)
    if not number:
        raise InputError(f"{text!r} must be more than zero")
    match = _DATA.fullmatch(unit)
    if not match or bool(match[4]) != rate:
        raise InputError(f"{text!r} is not a {'bandwidth' if rate else 'size'}: write it like {example}")
    prefix, binary, base, per = match.groups()
    # Only the letter's case tells bits from bytes, so it must not be in doubt.
    if (base == "B" and per == "PS") or (base == "b" and not rate):
        raise InputError(f"{text!r} could mean bits or bytes: write it like {example}")
    power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
    in_bytes = base == "B" or base.lower().startswith("byte")
    return float(number * (1024 if binary else 1000) ** power * (8 if in_bytes else 1))


def parse_bandwidth_bps(text: object) -> float:
    return _parse_bits(text, rate=True)


def parse_bytes(text: object) -> int:
    return int(_parse_bits(text, rate=False) / 8)


def _scaled(value: float, units: dict[str, float], digits: int) -> str:
    """`value` in the largest of `units` (ordered large to small) that it reaches."""
    rounded = float(f"{value:.{digits}g}")
    name = next((name for name, size in units.items() if rounded >= size), list(units)[-1])
    scaled = rounded / units[name]
    return f"{scaled:.0f} {name}" if scaled >= 1000 else f"{scaled:.{digits}g} {name}"


def format_seconds(seconds: float, digits: int = 3) -> str:
    return _scaled(seconds, {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}, digits) if seconds else "0 s"


def format_bytes(count: float, digits: int = 3) -> str:
    return _scaled(count, {"PB": 1e15, "TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3, "B": 1}, digits)


def format_bandwidth(bps: float, digits: int = 4) -> str:
    return _scaled(bps, {"Tbps": 1e12, "Gbps": 1e9, "Mbps": 1e6, "kbps": 1e3, "bps": 1}, digits)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('ch') else 's'}"
