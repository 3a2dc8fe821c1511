"""Centring and scaling, so that a fit does not depend on the units of its regressors."""

import numpy as np

from ..arrays import Floats, Ints
from .jit import kernel

# Variation below this share of a column's size is rounding error.
_ROUNDING = 1e-14


@kernel
def standardize(regressors: Floats, first: Ints, length: Ints) -> tuple[Floats, Floats]:
    """Centre each column within each spell, and divide it by its largest absolute value.

    Returns the new columns and the divisors. Rows outside the spells, and columns that are
    constant within every spell, come back as exact zeros.
    """
    columns = regressors.shape[1]
    centred = np.zeros(regressors.shape)
    scale, size, shift = np.zeros(columns), np.zeros(columns), np.empty(columns)
    for spell in range(len(first)):
        start, stop = first[spell], first[spell] + length[spell]
        for j in range(columns):
            shift[j] = 0.0
        for row in range(start, stop):
            for j in range(columns):
                # Differences from the first row are exact for a constant, and small for a year.
                shift[j] += regressors[row, j] - regressors[start, j]
        for j in range(columns):
            shift[j] /= length[spell]
            size[j] = max(size[j], abs(regressors[start, j]))
        for row in range(start, stop):
            for j in range(columns):
                centred[row, j] = (regressors[row, j] - regressors[start, j]) - shift[j]
                scale[j] = max(scale[j], abs(centred[row, j]))
    factor = np.zeros(columns)
    for j in range(columns):
        if scale[j] > _ROUNDING * size[j]:
            factor[j] = 1.0 / scale[j]
        else:
            scale[j] = 1.0
    for row in range(len(centred)):
        for j in range(columns):
            centred[row, j] *= factor[j]
    return centred, scale


def deviations(values: Floats, first: Ints, length: Ints) -> Floats:
    """A column, or several, less their means within each spell, in their own units."""
    columns = np.ascontiguousarray(values).reshape(len(values), -1)
    centred, scale = standardize(columns, first, length)
    return (centred * scale).reshape(values.shape)
