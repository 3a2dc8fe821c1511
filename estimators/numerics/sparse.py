"""Sparse Cholesky factors of a fixed pattern, and their derivatives.

A factor is its lower triangle by columns, each with the diagonal first. The caller's ordering does
the work: nested effects give a tree and states a band, both without fill, and crossed effects a
block-diagonal part and a dense remainder. Kernels take a range of columns that shares no entry with
any other, so that independent blocks can be handled one at a time.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from .jit import kernel


class Pattern(NamedTuple):
    pointer: Ints  # (column + 1,): where each column begins
    row: Ints  # (entry,), ascending within a column


def analyse(one: Ints, other: Ints, size: int, most_operations: float) -> Pattern | None:
    """The factor's pattern for a matrix with these entries; None if it would cost too much."""
    entries = (np.maximum(one, other), np.minimum(one, other))
    lower = csr_array((np.ones(len(one), dtype=np.bool_), entries), shape=(size, size))
    starts, columns = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    pointer, row = _fill(starts, columns, most_operations)
    return Pattern(pointer, row) if len(row) else None


@kernel
def _fill(starts: Ints, columns: Ints, most_operations: float) -> tuple[Ints, Ints]:
    """Row i of the factor is all that its entries reach up the elimination tree.

    The first sweep counts, and gives up before any memory is taken; the second stores.
    """
    size = len(starts) - 1
    parent, seen = np.full(size, -1), np.full(size, -1)
    count, pointer, row = (
        np.ones(size, np.int64),
        np.zeros(size + 1, np.int64),
        np.zeros(0, np.int64),
    )
    operations = 0.0
    for storing in range(2):
        for i in range(size):
            seen[i], count[i] = i, 1
            if storing:
                row[pointer[i]] = i
            for entry in range(starts[i], starts[i + 1]):
                j = columns[entry]
                while seen[j] != i:
                    seen[j] = i
                    if storing:
                        row[pointer[j] + count[j]] = i
                    else:
                        operations += count[j]
                    count[j] += 1
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
            if operations > most_operations:
                return pointer, row
        if not storing:
            for j in range(size):
                pointer[j + 1] = pointer[j] + count[j]
            row = np.empty(pointer[size], np.int64)
    return pointer, row


@kernel
def locate(pattern: Pattern, one: Ints, other: Ints) -> Ints:
    """Where each of these entries of the matrix is stored."""
    pointer, row = pattern
    places = np.empty(len(one), np.int64)
    for k in range(len(one)):
        column, wanted = min(one[k], other[k]), max(one[k], other[k])
        low, high = pointer[column], pointer[column + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if row[middle] < wanted else (low, middle)
        places[k] = low
    return places


@kernel
def _is_dense(pointer: Ints, row: Ints, column: int) -> bool:
    """Whether a column's rows are consecutive, so that entries can be found without a search."""
    return bool(row[pointer[column + 1] - 1] - column == pointer[column + 1] - 1 - pointer[column])


@kernel
def factorize(pattern: Pattern, values: Floats, first: int, last: int) -> None:
    """Replace the matrix by its factor. A matrix that is not positive definite gives NaN."""
    pointer, row = pattern
    for j in range(first, last):
        start, stop = pointer[j], pointer[j + 1]
        pivot = values[start] = math.sqrt(values[start]) if values[start] > 0 else np.nan
        for a in range(start + 1, stop):
            values[a] /= pivot
        long_and_dense = stop - start > 16 and _is_dense(pointer, row, j)
        for a in range(start + 1, stop):
            k, multiple = row[a], values[a]
            target, direct = pointer[k], _is_dense(pointer, row, k)
            if long_and_dense:  # slices let the compiler use vector instructions
                source, updated = values[a:stop], values[target : target + stop - a]
                for b in range(len(source)):
                    updated[b] -= multiple * source[b]
                continue
            for b in range(a, stop):
                if direct:
                    target = pointer[k] + row[b] - k
                while row[target] != row[b]:
                    target += 1
                values[target] -= multiple * values[b]


@kernel
def pull_back(pattern: Pattern, factor: Floats, adjoint: Floats) -> None:
    """Turn derivatives in the factor into derivatives in the matrix's lower triangle, in place.

    This is ``factorize`` run backwards, and costs about twice as much.
    """
    pointer, row = pattern
    for j in range(len(pointer) - 2, -1, -1):
        start, stop = pointer[j], pointer[j + 1]
        for a in range(start + 1, stop):
            k, multiple, gathered = row[a], factor[a], 0.0
            target, direct = pointer[k], _is_dense(pointer, row, k)
            for b in range(a, stop):
                if direct:
                    target = pointer[k] + row[b] - k
                while row[target] != row[b]:
                    target += 1
                gathered += adjoint[target] * factor[b]
                adjoint[b] -= adjoint[target] * multiple
            adjoint[a] -= gathered
        for a in range(start + 1, stop):
            adjoint[a] /= factor[start]
            adjoint[start] -= adjoint[a] * factor[a]
        adjoint[start] /= 2.0 * factor[start]


@kernel
def solve_lower(pattern: Pattern, factor: Floats, x: Floats, first: int, last: int) -> None:
    """x becomes L^-1 x."""
    pointer, row = pattern
    for j in range(first, last):
        value = x[j] = x[j] / factor[pointer[j]]
        for a in range(pointer[j] + 1, pointer[j + 1]):
            x[row[a]] -= factor[a] * value


@kernel
def solve_upper(pattern: Pattern, factor: Floats, x: Floats, first: int, last: int) -> None:
    """x becomes L^-T x."""
    pointer, row = pattern
    for j in range(last - 1, first - 1, -1):
        value = x[j]
        for a in range(pointer[j] + 1, pointer[j + 1]):
            value -= factor[a] * x[row[a]]
        x[j] = value / factor[pointer[j]]
