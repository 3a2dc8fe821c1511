"""Regression when the rows of the two sides are paired only up to classes."""

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from ..arrays import Floats, Ints

_POWERS = np.arange(1, 5)
_STARTS = 30
_MOST_ROWS = 10**6  # over all starts, so that a vain search of many rows ends soon
_STEPS = 40
_TOLERANCE = 1e-5  # of the target's standard deviation


def find_combination(columns: Floats, target: Floats, classes: Ints) -> Floats | None:
    """A combination of ``columns`` that, in every class, is ``target`` in another order.

    It is given up to its origin and scale, and is None if none was found. ``classes`` has codes
    for the rows of each side: (side, row). No order changes a class's moments, so they give
    equations for the coefficients. Those have false minima, hence the many starts.
    """
    size = len(target)
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    if varying.size == 0:
        return None
    basis = orth((varying - varying.mean(axis=0)) / varying.std(axis=0)) * np.sqrt(size)
    target = (target - target.mean()) / target.std()
    own, other = (csr_array((np.ones(size), (codes, np.arange(size)))) for codes in classes)
    scales = np.linalg.norm(_powers(target)[1:], axis=1) * _POWERS**2
    wanted = other @ _powers(target)[1:].T
    in_order = target[np.lexsort((target, classes[1]))]

    def gaps(slopes: Floats) -> Floats:
        return np.ravel((own @ _powers(basis @ slopes)[1:].T - wanted) / scales, order="F")

    def jacobian(slopes: Floats) -> Floats:
        derivatives = _powers(basis @ slopes)[:-1] * (_POWERS / scales)[:, None]
        return np.vstack([own @ (one[:, None] * basis) for one in derivatives])

    starts = min(_STARTS, 1 + _MOST_ROWS // size)
    for start in np.random.default_rng(0).standard_normal((starts, basis.shape[1])):
        found = least_squares(gaps, start / np.linalg.norm(start), jacobian, max_nfev=_STEPS)
        values = basis @ found.x
        if np.abs(values[np.lexsort((values, classes[0]))] - in_order).max() < _TOLERANCE:
            return np.asarray(values)
    return None


def _powers(values: Floats) -> Floats:
    """From the zeroth on: (power, row)."""
    return np.vander(values, len(_POWERS) + 1, increasing=True).T
