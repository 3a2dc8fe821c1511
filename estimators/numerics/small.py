"""Algebra on small square matrices, one in each lane: (row, column, lane)."""

from ..arrays import Floats
from .jit import inlined
from .lanes import Lanes, splat, sqrt
from .memory import load, store


@inlined
def factorize(matrix: Floats, inverse: Floats) -> None:
    """Replace a lower triangle by its Cholesky factor, and fill in that factor's inverse."""
    for a in range(len(matrix)):
        for b in range(a + 1):
            entry = load(matrix, (a, b))
            for k in range(b):
                entry -= load(matrix, (a, k)) * load(matrix, (b, k))
            store(matrix, (b, a), splat(0.0))
            store(matrix, (a, b), sqrt(entry) if a == b else entry * load(inverse, (b, b)))
        pivot = 1.0 / load(matrix, (a, a))
        store(inverse, (a, a), pivot)
        for b in range(a):
            entry = splat(0.0)
            for k in range(b, a):
                entry -= load(matrix, (a, k)) * load(inverse, (k, b))
            store(inverse, (a, b), entry * pivot)
            store(inverse, (b, a), splat(0.0))


@inlined
def multiply(left: Floats, flip_left: bool, right: Floats, flip_right: bool, out: Floats) -> None:
    """A flip is a transposition."""
    for a in range(len(out)):
        for b in range(len(out)):
            entry = splat(0.0)
            for k in range(len(out)):
                one = load(left, (k, a) if flip_left else (a, k))
                entry += one * load(right, (b, k) if flip_right else (k, b))
            store(out, (a, b), entry)


@inlined
def apply(matrix: Floats, vector: Floats, out: Floats) -> Lanes:
    """Fill ``out`` with the product. Returns the quadratic form."""
    form = splat(0.0)
    for a in range(len(out)):
        entry = splat(0.0)
        for b in range(len(out)):
            entry += load(matrix, (a, b)) * load(vector, b)
        store(out, a, entry)
        form += entry * load(vector, a)
    return form
