"""Roots of estimating equations that are a score, or close to one, without a known Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, largest
from ..status import Status

_ITERATIONS = 100
_TRIALS = 30
# Squared distances to the root in standard errors: where the Jacobian is taken, and the end.
_NEAR, _FINAL = 1e-11, 1e-17
_LONGEST_STEP = 3.0
_DIVERGED = 1e4
_DIFFERENCE = 1e-6


class Root(NamedTuple):
    point: Floats
    information: Floats  # minus the Jacobian
    status: Status
    iterations: int


def solve_equations(score: Callable[[Floats], Floats], start: Floats, information: Floats) -> Root:
    """Follow ``score`` uphill to a stable root, by BFGS from a first guess of the ``information``.

    The line search looks at slopes only, so the equations need no objective, and may return NaN
    where they are undefined. Coefficients must belong to regressors of order one.
    """
    point, current = start, score(start)
    for iteration in range(1, _ITERATIONS + 1):
        step = np.linalg.solve(information, current)
        if step @ current < _NEAR:
            return _polish(score, point, current, iteration)
        step *= min(1.0, max(_LONGEST_STEP, largest(point) / 2) / largest(step))
        for _ in range(_TRIALS):
            trial = score(point + step)
            if trial @ step > -0.5 * (current @ step):  # not far past the crest, and not NaN
                break
            step /= 2
        else:
            return Root(point, information, Status.SINGULAR, iteration)
        change, pushed = current - trial, information @ step
        if change @ step > 0:
            information = information + np.outer(change, change) / (change @ step)
            information -= np.outer(pushed, pushed) / (pushed @ step)
        else:  # not concave here: stride out
            information = information / 2
        point, current = point + step, trial
        if largest(point) > _DIVERGED:
            break
    return Root(point, information, Status.MAX_ITERATIONS, iteration)


def _polish(score: Callable[[Floats], Floats], point: Floats, current: Floats, used: int) -> Root:
    """Newton steps with a Jacobian from differences, which must show a maximum."""
    steps = np.diag(_DIFFERENCE * np.maximum(1.0, np.abs(point)))
    information = np.column_stack([(current - score(point + h)) / h.sum() for h in steps])
    if (
        not np.isfinite(information).all()
        or np.linalg.eigvalsh(information + information.T)[0] <= 0
    ):
        return Root(point, information, Status.SINGULAR, used)
    for iteration in range(used, used + 10):
        step = np.linalg.solve(information, current)
        point = point + step
        if step @ current < _FINAL and np.abs(step).max() < _DIFFERENCE:
            return Root(point, information, Status.CONVERGED, iteration)
        current = score(point)
    return Root(point, information, Status.MAX_ITERATIONS, iteration)
