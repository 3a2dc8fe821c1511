"""Centring and scaling, so that a fit does not depend on the units of its regressors."""

import numpy as np

from ..arrays import Floats, Ints
from . import threads
from .blocks import Blocks
from .jit import routine
from .lanes import LANES, absolute, larger, splat
from .memory import load, load_first, store, store_first

# Variation below this share of a column's size is rounding error.
_ROUNDING = 1e-14


def standardize(regressors: Floats, first: Ints, length: Ints) -> tuple[Floats, Floats]:
    """Centre each column within each spell, and divide it by its largest absolute value.

    Returns the new columns and the divisors. Rows outside the spells, and columns that are
    constant within every spell, come back as exact zeros.
    """
    regressors, columns = np.ascontiguousarray(regressors), regressors.shape[1]
    centred, factor = np.zeros(regressors.shape), np.empty(0)

    def center(part: tuple[int, int]) -> Floats:
        extent, own = np.zeros((2, columns + LANES)), slice(*part)
        _center(regressors, first[own], length[own], extent, factor, centred)
        return extent[:, :columns]

    parts = threads.divide(first + length)
    scale, factor = _divisors(np.maximum.reduce(threads.each(center, parts)))
    threads.each(center, parts)
    return centred, scale


def standardize_packed(blocks: Blocks, packed: Floats) -> Floats:
    """The same in place, for (packed row, column, lane) without padding. Returns the divisors."""

    def center(part: tuple[int, int]) -> Floats:
        extent, own = np.zeros((2, *packed.shape[1:])), slice(*part)
        _center_packed(packed, blocks.first_row[own], blocks.periods[own], extent)
        return np.asarray(extent.max(axis=2))

    parts = blocks.parts()
    scale, factor = _divisors(np.maximum.reduce(threads.each(center, parts)))
    threads.each(lambda part: _multiply(packed[blocks.rows(*part)], factor), parts)
    return scale


def deviations(values: Floats, first: Ints, length: Ints) -> Floats:
    """A column, or several, less their means within each spell, in their own units."""
    centred, scale = standardize(values.reshape(len(values), -1), first, length)
    return (centred * scale).reshape(values.shape)


def _divisors(extent: Floats) -> tuple[Floats, Floats]:
    """From the largest deviations and the largest values: the divisors, and what to multiply by."""
    varies = extent[0] > _ROUNDING * extent[1]
    scale = np.where(varies, extent[0], 1.0)
    return scale, varies / scale


@routine
def _center(
    regressors: Floats, first: Ints, length: Ints, extent: Floats, factor: Floats, centred: Floats
) -> None:
    """Measure the ``extent``; given a ``factor``, fill ``centred`` too. The lanes are columns."""
    for spell in range(len(first)):
        start, stop = first[spell], first[spell] + length[spell]
        for j in range(0, regressors.shape[1], LANES):
            count = regressors.shape[1] - j
            # Differences from the first row are exact for a constant, and small for a year.
            origin, shift = load_first(regressors, (start, j), count), splat(0.0)
            for row in range(start, stop):
                shift += load_first(regressors, (row, j), count) - origin
            shift, reach = shift / length[spell], load(extent, (0, j))
            multiple = load_first(factor, j, len(factor) - j)
            for row in range(start, stop):
                deviation = (load_first(regressors, (row, j), count) - origin) - shift
                reach = larger(absolute(deviation), reach)
                if len(factor):
                    store_first(centred, (row, j), count, deviation * multiple)
            store(extent, (0, j), reach)
            store(extent, (1, j), larger(absolute(origin), load(extent, (1, j))))


@routine
def _center_packed(packed: Floats, first: Ints, periods: Ints, extent: Floats) -> None:
    for block in range(len(first)):
        start, stop = first[block], first[block] + periods[block]
        for j in range(packed.shape[1]):
            origin, shift = load(packed, (start, j)), splat(0.0)
            for row in range(start, stop):
                shift += load(packed, (row, j)) - origin
            shift, reach = shift / periods[block], load(extent, (0, j))
            for row in range(start, stop):
                deviation = (load(packed, (row, j)) - origin) - shift
                reach = larger(absolute(deviation), reach)
                store(packed, (row, j), deviation)
            store(extent, (0, j), reach)
            store(extent, (1, j), larger(absolute(origin), load(extent, (1, j))))


@routine
def _multiply(packed: Floats, factor: Floats) -> None:
    for row in range(len(packed)):
        for j in range(len(factor)):
            store(packed, (row, j), load(packed, (row, j)) * factor[j])
