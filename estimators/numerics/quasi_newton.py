"""BFGS for a smooth log-likelihood with an analytic gradient, which need not be concave."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, largest

Objective = Callable[[Floats], tuple[float, Floats]]
"""The value and the gradient. NaN marks a point where it is undefined."""

_ITERATIONS = 400
_PATIENCE = 100  # after so many iterations, noise is what keeps the search going
_HALVINGS = 30
_FEW_HALVINGS = 6
_NEAR_TOP = 0.05**2
_GUESSES = 4
_LONGEST_STEP = 1.0
DIFFERENCE = 1e-4
_CLOSE_ENOUGH = 1e-6
_DIVERGED = 1e4
FLAT = 1e-4
"""Information below this, on a parameter of order one, says nothing about it."""


class Climb(NamedTuple):
    point: Floats
    llf: float
    metric: Floats  # a positive definite guess of the information
    converged: bool
    iterations: int


def climb(
    objective: Objective,
    start: Floats,
    metric: Floats | None = None,
    tolerance: float = 1e-11,
    guess: Callable[[Floats], Floats] | None = None,
    difference: float = DIFFERENCE,
) -> Climb:
    """Stop when the squared distance to the top, in standard errors, is below ``tolerance``.

    ``guess`` gives the metric at a point. It serves while the steps are too long to learn from.
    An objective that is itself computed by iteration needs a longer ``difference`` of its gradient.
    """
    point = start
    llf, gradient = objective(point)
    if not math.isfinite(llf):
        return Climb(point, llf, np.eye(len(point)), False, 0)
    fresh = metric is None and guess is None
    if metric is None:
        metric = guess(point) if guess else _guess_metric(objective, point, gradient, difference)
    for iteration in range(_ITERATIONS):
        step = lapack.dgesv(metric, gradient)[2]
        gain = step.dot(gradient)
        if gain < (tolerance if iteration < _PATIENCE else max(tolerance, _CLOSE_ENOUGH)):
            return Climb(point, llf, metric, True, iteration)
        reach = largest(point)
        if reach > _DIVERGED:
            break
        share = min(1.0, max(_LONGEST_STEP, reach / 2) / largest(step))
        coarse = difference > DIFFERENCE  # the objective's own error is then far above rounding
        noise = _NEAR_TOP if coarse and gain < 10 * _NEAR_TOP else 1e-12 * abs(llf)
        for _ in range(_FEW_HALVINGS if coarse and gain < _NEAR_TOP else _HALVINGS):
            trial, slope = objective(moved := point + share * step)
            # Within rounding error of the top, only the slope can tell a good step.
            level = trial >= llf - noise and slope.dot(step) > -gain
            if trial > llf + 1e-4 * share * gain or level:
                break
            share /= 2
        else:
            if fresh:  # rounding error may hide what little is left to gain
                there = gain < (_NEAR_TOP if coarse else _CLOSE_ENOUGH)
                return Climb(point, llf, metric, bool(there), iteration)
            metric, fresh = _guess_metric(objective, point, gradient, difference), True
            continue
        if guess and iteration < _GUESSES and gain > 1:
            metric = guess(moved)
        else:
            metric = make_positive(_updated(metric, share * step, gradient - slope))
        point, llf, gradient, fresh = moved, trial, slope, False
    return Climb(point, llf, metric, False, iteration + 1)


def _updated(metric: Floats, step: Floats, change: Floats) -> Floats:
    """Powell's damping keeps the metric positive definite where the objective is not concave."""
    pushed = metric.dot(step)
    found, expected = change.dot(step), pushed.dot(step)
    if found < 0.2 * expected:
        share = 0.8 * expected / (expected - found)
        change, found = share * change + (1 - share) * pushed, 0.2 * expected
    return np.asarray(
        metric + change[:, None] * (change / found) - pushed[:, None] * (pushed / expected)
    )


def information_at(objective: Objective, point: Floats, difference: float = DIFFERENCE) -> Floats:
    """Minus the Hessian, from central differences of the gradient."""
    steps = difference * np.eye(len(point))
    columns = np.array([objective(point - h)[1] - objective(point + h)[1] for h in steps])
    return (columns + columns.T) / (4 * difference)


def make_positive(information: Floats) -> Floats:
    """With no eigenvalue below ``FLAT``."""
    factor, failed = lapack.dpotrf(information - _floor(len(information)))
    if not failed and math.isfinite(factor[-1, -1]):
        return information
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    return np.asarray((vectors * np.maximum(np.abs(values), FLAT)) @ vectors.T)


@cache
def _floor(size: int) -> Floats:
    return FLAT * np.eye(size)


def _guess_metric(
    objective: Objective, point: Floats, gradient: Floats, difference: float
) -> Floats:
    steps = difference * np.eye(len(point))
    columns = np.array([gradient - objective(point + h)[1] for h in steps])
    return make_positive((columns + columns.T) / (2 * difference))
