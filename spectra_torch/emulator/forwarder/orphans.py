"""Ends a job whose launcher was killed. Its processes would otherwise wait for ever, and keep their test hosts."""

import os
import signal
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path


def end_processes_in(namespaces: Collection[int], spared_module: str) -> None:
    """Kills the processes in these network namespaces, except this one and any that runs `spared_module`.

    `namespaces` are inodes. The caller holds them open, so no other namespace can have been given the same.
    """
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has ended, or is another user's
            is_ours = (process / "ns" / "net").stat().st_ino in namespaces and int(process.name) != os.getpid()
            if is_ours and spared_module.encode() not in (process / "cmdline").read_bytes():
                os.kill(int(process.name), signal.SIGKILL)
