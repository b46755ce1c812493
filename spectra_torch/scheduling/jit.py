"""Compiles kernels with Numba, and keeps the result wherever it can be written.

Numba watches only a kernel's own file. After editing matching.py, delete __pycache__ here and in auto/.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., object])


def _compiled(function: Kernel, fastmath: set[str] | bool) -> Kernel:
    try:
        return cast(Kernel, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)(function))
    except RuntimeError:  # nowhere to write: compile in each process
        return cast(Kernel, numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function))


def kernel(function: Kernel) -> Kernel:
    """Compiles `function` on its first call.

    The cache goes beside the source, or in the user's cache folder if the install is read-only.
    """
    return _compiled(function, False)


def vector_kernel(function: Kernel) -> Kernel:
    """A kernel whose sums may be reordered, so that they vectorise. Its last bits can differ between processors."""
    return _compiled(function, {"reassoc", "contract", "nsz"})
