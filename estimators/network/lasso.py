"""The graphical lasso (Friedman, Hastie and Tibshirani, 2008), with warm starts."""

import numpy as np

from ..arrays import Floats
from ..numerics.jit import kernel

_SWEEPS = 2000
_TOLERANCE = 1e-10


class GraphicalLasso:
    """Maximises  log |P| - trace(S P) - penalty * sum of |P| off the diagonal."""

    def __init__(self, size: int) -> None:
        self._regressions = np.zeros((size, size))  # a row for each node, on the others
        self._shrinkage = np.zeros((size, size))

    def __call__(self, moments: Floats, penalty: float) -> tuple[Floats, Floats]:
        """The covariance matrix and the precision matrix P, for the second moments S."""
        scale = np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))
        target, bound = moments / scale, penalty / scale
        np.fill_diagonal(bound, 0.0)
        estimate = target + np.clip(self._shrinkage, -bound, bound)
        if not np.linalg.eigvalsh(estimate)[0] > 0:  # the descent needs a positive definite start
            off_diagonal = target - np.eye(len(target))
            share = min(1.0, penalty / np.abs(off_diagonal * scale).max(initial=1e-300))
            estimate = target - share * off_diagonal
        if not _descend(target, bound, estimate, self._regressions):
            self._regressions[:] = 0.0
            raise FloatingPointError("The graphical lasso did not converge.")
        self._shrinkage = estimate - target
        left = 1 - (self._regressions * estimate).sum(axis=1)
        precision = (np.eye(len(target)) - self._regressions) / left[:, None]
        return estimate * scale, (precision + precision.T) / (2 * scale)


@kernel
def _descend(target: Floats, bound: Floats, estimate: Floats, regressions: Floats) -> bool:
    """Renew one row and column of ``estimate`` at a time, from a lasso regression on the rest."""
    size, precision = len(target), 1e-3
    fitted = np.empty(size)
    for _ in range(_SWEEPS):
        change = 0.0
        for node in range(size):
            _regress(target, bound, estimate, regressions[node], fitted, node, precision)
            for j in range(size):
                if j != node:
                    change = max(change, abs(fitted[j] - estimate[node, j]))
                    estimate[node, j] = estimate[j, node] = fitted[j]
        if change < _TOLERANCE and precision < _TOLERANCE:
            return bool(np.isfinite(estimate).all())
        precision = min(precision, max(change, _TOLERANCE) / 100)
    return False


@kernel
def _regress(
    target: Floats,
    bound: Floats,
    estimate: Floats,
    slopes: Floats,
    fitted: Floats,
    node: int,
    precision: float,
) -> None:
    """Coordinate descent, which keeps ``fitted`` equal to ``estimate @ slopes``."""
    size = len(slopes)
    fitted[:] = 0.0
    for j in range(size):
        for k in range(size if slopes[j] else 0):
            fitted[k] += slopes[j] * estimate[j, k]
    for _ in range(_SWEEPS):
        largest = 0.0
        for j in range(size):
            free = target[node, j] - fitted[j] + slopes[j]
            shrunk = max(abs(free) - bound[node, j], 0.0) if j != node else 0.0
            step = (shrunk if free > 0 else -shrunk) - slopes[j]
            if step:
                slopes[j] += step
                largest = max(largest, abs(step))
                for k in range(size):
                    fitted[k] += step * estimate[j, k]
        if largest < precision:
            break
