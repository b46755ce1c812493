"""The kinds of warning which say that a run's traffic is not all there. No verdict is given on such a run."""

STEP_COUNTS = "step-counts"
MISSING_RANKS = "missing-ranks"
ANY_SOURCE = "any-source"
ORDER_LOST = "long-step"
ORDER_LOST_TEXT = "a step has so many collectives that they are summed, and their order is lost"
# An import's note is its own kind. One about traffic that the import lacks starts with this.
NOTE_OF_MISSING = "MISSING:"
_UNSIZED = "unsized "
_BYPASS = "bypass "
# Release 0.1.0's journals have the library's name for the kind.
_BYPASSES_IN_OLD_JOURNALS = ("deep_ep", "pplx_kernels", "nvshmem", "symmetric memory")


def unsized(op: str) -> str:
    return _UNSIZED + op


def bypass(library: str) -> str:
    return _BYPASS + library


def bypass_text(library: str) -> str:
    advice = "its traffic is missing unless you declare it with plugin.record(...)"
    return f"{library} is loaded and moves data without c10d: {advice}"


def is_bypass(kind: str) -> bool:
    return kind.startswith(_BYPASS) or kind in _BYPASSES_IN_OLD_JOURNALS


def is_gap(kind: str) -> bool:
    named = kind in (STEP_COUNTS, MISSING_RANKS, ANY_SOURCE, ORDER_LOST)
    return named or kind.startswith((_UNSIZED, NOTE_OF_MISSING)) or is_bypass(kind)
