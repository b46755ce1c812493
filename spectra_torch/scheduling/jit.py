"""Compiles kernels with Numba, and keeps the result wherever it can be written.

Numba watches only a kernel's own file. After editing matching.py, delete __pycache__ here and in auto/.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., object])


def kernel(function: Kernel) -> Kernel:
    """Compiles `function` on its first call.

    The cache goes beside the source, or in the user's cache folder if the install is read-only.
    """
    try:
        return cast(Kernel, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # nowhere to write: compile in each process
        return cast(Kernel, numba.njit(nogil=True, error_model="numpy")(function))
