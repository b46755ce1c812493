"""Compiles kernels with Numba, and keeps the result wherever it can be written.

Numba watches only a kernel's own file. After editing matching.py or arrays.py, delete __pycache__ here and below.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Kernel = TypeVar("Kernel", bound=Callable[..., object])

# It says one thing, once: that the kernels are being compiled. Unless logging is set up, Python prints that on stderr.
compile_log = logging.getLogger(__name__)


class _FirstCompile(event.Listener):
    """Tells of the first compile. Numba raises the event only when its cache has no kernel to load."""

    has_come = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("spectra_torch.") and not self.has_come:
            self.has_come = True
            compile_log.warning(
                "spectra: compiling the planner. This can take half a minute, and is kept for next time"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _FirstCompile())


def _compiled(function: Kernel, **options: Any) -> Kernel:
    try:
        return cast(Kernel, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:  # nowhere to write: compile in each process
        return cast(Kernel, numba.njit(nogil=True, error_model="numpy", **options)(function))


def kernel(function: Kernel) -> Kernel:
    """Compiles `function` on its first call.

    The cache goes beside the source, or in the user's cache folder if the install is read-only.
    """
    return _compiled(function)


def vector_kernel(function: Kernel) -> Kernel:
    """Compiles a kernel whose sums may be reordered, to vectorise. Its last bits can differ between processors."""
    return _compiled(function, fastmath={"reassoc", "contract", "nsz"})


def borrowing_kernel(function: Kernel) -> Kernel:
    """Returns a kernel that allocates nothing, and so need not count references to the arrays that it passes on."""
    return _compiled(function, _nrt=False)
