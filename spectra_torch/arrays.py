"""The array types that annotations use, and what a float can be trusted to hold."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# A relative error that is forgiven: far above what sums of floats lose, and far below a real difference.
ROUNDING = 1e-9
TINY = 1e-300  # keeps a divisor above 0
_EXACT_BELOW = 2**53  # a float holds every whole number below this


def whole_where_exact(matrix: Floats) -> Floats | Ints:
    """Returns `matrix` as integers if that loses nothing, so that counts of bytes are written without a `.0`."""
    if matrix.max() < _EXACT_BELOW and (matrix == matrix.round()).all():
        return matrix.astype(np.int64)
    return matrix
