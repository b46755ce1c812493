"""The one way in which a rank or its launcher prints."""

import sys
from contextlib import suppress


def tell(text: str) -> None:
    """To stderr, which the script may have closed or replaced."""
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(text + "\n")
        sys.stderr.flush()
