"""Combinations, weighted means and cross products of the columns of a long, narrow matrix."""

import numpy as np

from ..arrays import Floats, Ints
from .jit import inlined, kernel, routine
from .lanes import LANES, Lanes, lane_sum, splat
from .memory import accumulate, load, load_first, store, store_first, unsigned

_FEW = 16  # with more columns, BLAS is the faster
_CHUNK = 128


def center_within(first: Ints, length: Ints, weight: Floats, matrix: Floats) -> Floats:
    """Each column less its weighted mean within the run. Rows outside the runs get zeros.

    With curvatures as weights, this is how a column moves the linear predictor once the intercepts
    have followed.
    """
    centred = np.zeros(matrix.shape)
    _center_within(first, length, weight, np.ascontiguousarray(matrix), centred)
    return centred


def centred_sums(first: Ints, length: Ints, weight: Floats, matrix: Floats, by: Floats) -> Floats:
    """Each run's sum of the rows of ``center_within``, each row times its entry of ``by``."""
    sums = np.empty((len(first), matrix.shape[1]))
    _centred_sums(first, length, weight, np.ascontiguousarray(matrix), by, sums)
    return sums


def cross_products(
    matrix: Floats, weights: Floats, slope: Floats, curvature: Floats
) -> tuple[Floats, Floats]:
    """The score and the information, from each row's derivatives in its linear predictor."""
    columns = matrix.shape[1]
    if columns > _FEW:
        return (slope * weights) @ matrix, (matrix.T * (curvature * weights)) @ matrix
    sums = np.empty((columns + 1, columns))
    _cross_products(np.ascontiguousarray(matrix), weights, slope, curvature, sums)
    return sums[-1], sums[:-1]


def combine(matrix: Floats, coefficients: Floats, out: Floats | None = None) -> Floats:
    """``matrix @ coefficients``, at which BLAS is slow when the columns are few."""
    if matrix.shape[1] > _FEW:
        return np.asarray(np.dot(matrix, coefficients, out=out))
    out = np.empty(len(matrix)) if out is None else out
    _combine(np.ascontiguousarray(matrix), np.array(coefficients), out)
    return out


@routine
def _combine(matrix: Floats, coefficients: Floats, out: Floats) -> None:
    for j in range(0, max(len(coefficients), 1), LANES):
        count = len(coefficients) - j
        some = load_first(coefficients, j, count)
        for row in range(len(matrix)):
            part = lane_sum(load_first(matrix, (row, j), count) * some)
            out[row] = out[row] + part if j else part


@routine
def _center_within(
    first: Ints, length: Ints, weight: Floats, matrix: Floats, centred: Floats
) -> None:
    for run in range(len(first)):
        start, stop = unsigned(first[run]), first[run] + length[run]
        for j in range(0, matrix.shape[1], LANES):
            count, mean = matrix.shape[1] - j, _mean(weight, matrix, start, stop, j)
            for row in range(start, stop):
                store_first(centred, (row, j), count, load_first(matrix, (row, j), count) - mean)


@routine
def _centred_sums(
    first: Ints, length: Ints, weight: Floats, matrix: Floats, by: Floats, sums: Floats
) -> None:
    for run in range(len(first)):
        start, stop = unsigned(first[run]), first[run] + length[run]
        for j in range(0, matrix.shape[1], LANES):
            count, mean = matrix.shape[1] - j, _mean(weight, matrix, start, stop, j)
            total = splat(0.0)
            for row in range(start, stop):
                total += by[row] * (load_first(matrix, (row, j), count) - mean)
            store_first(sums, (run, j), count, total)


@inlined
def _mean(weight: Floats, matrix: Floats, start: int, stop: int, j: int) -> Lanes:
    """Of the columns from ``j`` on."""
    total, weighted = 0.0, splat(0.0)
    for row in range(start, stop):
        total += weight[row]
        weighted += weight[row] * load_first(matrix, (row, j), matrix.shape[1] - j)
    return weighted / total if total > 0.0 else splat(0.0)


@kernel
def _cross_products(
    matrix: Floats, weights: Floats, slope: Floats, curvature: Floats, sums: Floats
) -> None:
    """A few rows at a time are turned on their side, so that they fill the lanes."""
    columns = matrix.shape[1]
    turned = np.empty((columns + 1, _CHUNK))
    by_lane = np.zeros((columns + 1, columns, LANES))
    for start in range(0, len(matrix), _CHUNK):
        count = min(_CHUNK, len(matrix) - start)
        for j in range(columns):
            for row in range(count):
                turned[j, row] = matrix[unsigned(start + row), j]
        for j in range(columns + 1):
            for at in range(0, count, LANES):
                row, left = start + at, count - at
                factor = load_first(slope if j == columns else curvature, row, left)
                factor *= load_first(weights, row, left)
                if j < columns:
                    factor *= load_first(turned, (j, at), left)
                store(turned, (columns, at), factor)
            for k in range(min(j + 1, columns)):
                total = splat(0.0)
                for at in range(0, count, LANES):
                    total += load(turned, (columns, at)) * load_first(turned, (k, at), count - at)
                accumulate(by_lane, (j, k), total)
    for j in range(columns + 1):
        for k in range(columns):
            sums[j, k] = lane_sum(load(by_lane, (max(j, k), min(j, k))))
