"""Names for the array types in signatures, and batches of rows."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

ALL = slice(None)
BATCH_ROWS = 2**15
"""Longer panels are worked through in batches, whose temporary arrays stay in the cache."""


def batches(size: int, each: int = BATCH_ROWS) -> list[slice]:
    return [slice(start, start + each) for start in range(0, size, each)]


def renumber(codes: Ints) -> tuple[Ints, Ints]:
    """The distinct codes in order, and each entry's place among them. Codes are not negative."""
    if codes.max() > 8 * len(codes):
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes) > 0
    return present.nonzero()[0], (present.cumsum() - 1)[codes]


def largest(values: NDArray[np.floating]) -> float:
    """In size, of a few finite numbers, for which NumPy's reductions are slow."""
    return float(max(map(abs, values.tolist())))
