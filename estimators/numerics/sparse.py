"""Sparse Cholesky factors of a fixed pattern, and their derivatives.

A factor is its lower triangle by columns, each with the diagonal first. The caller's ordering does
the work: nested effects give a tree and states a band, both without fill, and crossed effects a
block-diagonal part and a dense remainder. Kernels take a range of columns that shares no entry with
any other, so that independent blocks can be handled one at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .jit import inlined, kernel, routine
from .lanes import LANES, lane_sum, splat
from .memory import load_first, store_first, unsigned

_SHORT = 3  # so few adjacent entries are not worth a vector


class Pattern(NamedTuple):
    pointer: Ints  # (column + 1,): where each column begins
    row: Ints  # (entry,), ascending within a column


def analyse(one: Ints, other: Ints, size: int, most_operations: float) -> Pattern | None:
    """The factor's pattern for a matrix with these entries; None if it would cost too much."""
    apart = one != other
    row, column = np.maximum(one, other)[apart], np.minimum(one, other)[apart]
    starts = np.bincount(row + 1, minlength=size + 1).cumsum()
    columns, work = column[row.argsort()], np.full((3, size), -1)
    pointer, row = np.zeros(size + 1, np.int64), np.empty(0, np.int64)
    if not _fill(starts, columns, work, pointer, row, float(most_operations)):
        return None
    pointer[1:] = work[2].cumsum()
    row = np.empty(pointer[-1], np.int64)
    _fill(starts, columns, work, pointer, row, math.inf)
    return Pattern(pointer, row)


@routine
def _fill(
    starts: Ints, columns: Ints, work: Ints, pointer: Ints, row: Ints, most_operations: float
) -> bool:
    """Row i of the factor is all that its entries reach up the elimination tree.

    Without room in ``row`` this only counts, and gives up before any memory is taken.
    """
    parent, seen, count, operations = work[0], work[1], work[2], 0.0
    for i in range(len(starts) - 1):
        seen[i], count[i] = i, 1
        if len(row):
            row[pointer[i]] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while seen[j] != i:
                seen[j] = i
                if len(row):
                    row[pointer[j] + count[j]] = i
                operations += count[j]
                count[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if operations > most_operations:
            return False
    return True


@kernel
def locate(pattern: Pattern, one: Ints, other: Ints) -> Ints:
    """Where each of these entries of the matrix is stored."""
    pointer, row = pattern
    places = np.empty(len(one), np.int64)
    for k in range(len(one)):
        column, wanted = min(one[k], other[k]), max(one[k], other[k])
        low = pointer[column]
        high = low if wanted == column else pointer[column + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if row[middle] < wanted else (low, middle)
        places[k] = low
    return places


@inlined
def _is_dense(row: Ints, start: int, stop: int) -> bool:
    """Whether these entries' rows are consecutive, so that they can be found without a search."""
    return bool(row[unsigned(stop - 1)] - row[start] == stop - 1 - start)


@routine
def factorize(pattern: Pattern, values: Floats, first: int, last: int) -> None:
    """Replace the matrix by its factor. A matrix that is not positive definite gives NaN."""
    pointer, row = pattern
    for j in range(unsigned(first), last):
        start, stop = unsigned(pointer[j]), pointer[j + 1]
        values[start] = math.sqrt(values[start]) if values[start] > 0 else np.nan
        inverse = 1.0 / values[start]
        for a in range(start + 1, stop):
            values[a] *= inverse
        for a in range(start + 1, stop):
            k, multiple = unsigned(row[a]), values[a]
            target = unsigned(pointer[k])
            if stop - a > _SHORT and _is_dense(row, a, stop):  # column k then begins alike
                for b in range(a, stop, LANES):
                    at, count = target + b - a, stop - b
                    update = multiple * load_first(values, b, count)
                    store_first(values, at, count, load_first(values, at, count) - update)
            elif _is_dense(row, target, pointer[k + 1]):
                for b in range(a, stop):
                    values[unsigned(target + row[b] - k)] -= multiple * values[b]
            else:
                for b in range(a, stop):
                    while row[target] != row[b]:
                        target += 1
                    values[target] -= multiple * values[b]


@routine
def pull_back(pattern: Pattern, factor: Floats, adjoint: Floats, first: int, last: int) -> None:
    """Turn derivatives in the factor into derivatives in the matrix's lower triangle, in place.

    This is ``factorize`` run backwards, and costs about twice as much.
    """
    pointer, row = pattern
    for j in range(last - 1, first - 1, -1):
        start, stop = unsigned(pointer[j]), pointer[j + 1]
        for a in range(start + 1, stop):
            k, multiple, gathered = unsigned(row[a]), factor[a], 0.0
            target = unsigned(pointer[k])
            if stop - a > 4 * LANES and _is_dense(row, a, stop):
                in_lanes = splat(0.0)
                for b in range(a, stop, LANES):
                    count = stop - b
                    known = load_first(adjoint, target + b - a, count)
                    in_lanes += known * load_first(factor, b, count)
                    store_first(adjoint, b, count, load_first(adjoint, b, count) - known * multiple)
                gathered = lane_sum(in_lanes)
            else:
                direct = _is_dense(row, target, pointer[k + 1])
                origin = target - k
                for b in range(a, stop):
                    if direct:
                        target = unsigned(origin + row[b])
                    else:
                        while row[target] != row[b]:
                            target += 1
                    gathered += adjoint[target] * factor[b]
                    adjoint[b] -= adjoint[target] * multiple
            adjoint[a] -= gathered
        inverse, pivot = 1.0 / factor[start], adjoint[start]
        for a in range(start + 1, stop):
            adjoint[a] *= inverse
            pivot -= adjoint[a] * factor[a]
        adjoint[start] = 0.5 * pivot * inverse


@inlined
def solve_lower(pattern: Pattern, factor: Floats, x: Floats, first: int, last: int) -> None:
    """x becomes L^-1 x."""
    pointer, row = pattern
    for j in range(unsigned(first), last):
        value = x[j] = x[j] / factor[pointer[j]]
        for a in range(unsigned(pointer[j]) + 1, pointer[j + 1]):
            x[unsigned(row[a])] -= factor[a] * value


@inlined
def solve_upper(pattern: Pattern, factor: Floats, x: Floats, first: int, last: int) -> None:
    """x becomes L^-T x."""
    pointer, row = pattern
    for j in range(last - 1, first - 1, -1):
        value = x[j]
        for a in range(unsigned(pointer[j]) + 1, pointer[j + 1]):
            value -= factor[a] * x[unsigned(row[a])]
        x[j] = value / factor[pointer[j]]
