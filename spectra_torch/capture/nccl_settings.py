"""Finds NCCL_ALGO as NCCL does: in the environment, or else in its config files."""

import os
from contextlib import suppress
from pathlib import Path

SYSTEM_FILE = "/etc/nccl.conf"
_MAX_CHARACTERS = 1_000_000  # real ones have a few lines


def nccl_algo() -> str | None:
    """Returns the first setting that is found. NCCL_CONF_FILE takes the place of the user's own file."""
    if "NCCL_ALGO" in os.environ:
        return os.environ["NCCL_ALGO"]
    for name in (os.environ.get("NCCL_CONF_FILE") or os.path.expanduser("~/.nccl.conf"), SYSTEM_FILE):
        if not os.path.isfile(name):
            continue
        with suppress(OSError), Path(name).open(errors="replace") as file:
            for line in file.read(_MAX_CHARACTERS).splitlines():
                key, equals, value = line.partition("=")
                if key == "NCCL_ALGO" and equals:  # NCCL trims nothing
                    return value
    return None
