"""Names for the array types in signatures, and batches of rows."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

ALL = slice(None)
BATCH_ROWS = 2**16
"""Longer panels are worked through in batches, whose temporary arrays stay small."""


def batches(size: int) -> list[slice]:
    return [slice(start, start + BATCH_ROWS) for start in range(0, size, BATCH_ROWS)]
