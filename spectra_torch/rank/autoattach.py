"""Attaches when a process first makes a process group, so launchers and data-loader workers never do.

This runs at interpreter start-up. It imports no torch: a script may set variables before it does so.
"""

import importlib.util
import os
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any

from spectra_torch.rank import ATTACHED_VARIABLE
from spectra_torch.rank.terminal import tell, tell_torch_lacks

_C10D = "torch.distributed.distributed_c10d"


def _watch(c10d: Any, action: Callable[[], object]) -> None:
    original = getattr(c10d, "_update_default_pg", None)
    if original is None:
        tell_torch_lacks([f"{_C10D}._update_default_pg"])
        return
    pending = [action]

    def update_default_pg(group: Any) -> None:
        original(group)
        if group is not None and pending:
            try:
                pending.pop()()
            except Exception as error:
                tell(f"spectra: nothing is recorded, and training goes on: {error}")

    c10d._update_default_pg = update_default_pg


class _AfterImport:
    """A finder that lets the usual ones find c10d, and acts on the module once it has been executed."""

    def __init__(self, action: Callable[[Any], None]) -> None:
        self._action = action
        self._searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _C10D or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def exec_module(module: Any) -> None:
                execute(module)
                self._action(module)

            spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec


def after_importing_c10d(action: Callable[[Any], None]) -> None:
    if _C10D in sys.modules:
        action(sys.modules[_C10D])
    else:
        sys.meta_path.insert(0, _AfterImport(action))


def _attach() -> None:
    # A rank's own children, such as a checkpoint process with a group of its own, are not ranks.
    if ATTACHED_VARIABLE not in os.environ:
        from spectra_torch.rank.plugin import attach

        attach()


def attach_on_init() -> None:
    """Calls `attach()` when, and only if, this process calls `init_process_group`.

    It is meant for a `sitecustomize.py`, which every Python process runs: it imports no torch, and it leaves alone
    launchers, data-loader workers and a rank's own children. The settings come from SPECTRA_CONFIG, SPECTRA_OUT
    and SPECTRA_CAPTURE_ONLY. If attaching fails, the cause is printed and training goes on.
    """
    after_importing_c10d(lambda c10d: _watch(c10d, _attach))
