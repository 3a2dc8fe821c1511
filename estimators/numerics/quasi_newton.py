"""BFGS for a smooth log-likelihood with an analytic gradient, which need not be concave."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats

Objective = Callable[[Floats], tuple[float, Floats]]
"""The value and the gradient. NaN marks a point where it is undefined."""

_ITERATIONS = 400
_PATIENCE = 100  # after so many iterations, noise is what keeps the search going
_HALVINGS = 30
_LONGEST_STEP = 1.0
_DIFFERENCE = 1e-4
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
    objective: Objective, start: Floats, metric: Floats | None = None, tolerance: float = 1e-11
) -> Climb:
    """Stop when the squared distance to the top, in standard errors, is below ``tolerance``."""
    point = start
    llf, gradient = objective(point)
    if not np.isfinite(llf):
        return Climb(point, llf, np.eye(len(point)), False, 0)
    fresh = metric is None
    if metric is None:
        metric = _guess_metric(objective, point, gradient)
    for iteration in range(_ITERATIONS):
        step = np.linalg.solve(metric, gradient)
        if step @ gradient < (
            tolerance if iteration < _PATIENCE else max(tolerance, _CLOSE_ENOUGH)
        ):
            return Climb(point, llf, metric, True, iteration)
        step *= min(1.0, max(_LONGEST_STEP, np.abs(point).max() / 2) / np.abs(step).max())
        for _ in range(_HALVINGS):
            trial, slope = objective(point + step)
            # Within rounding error of the top, only the slope can tell a good step.
            level = trial >= llf - 1e-12 * abs(llf) and slope @ step > -(gradient @ step)
            if trial > llf + 1e-4 * (gradient @ step) or level:
                break
            step /= 2
        else:
            if fresh:  # rounding error may hide what little is left to gain
                close = bool(gradient @ np.linalg.solve(metric, gradient) < _CLOSE_ENOUGH)
                return Climb(point, llf, metric, close, iteration)
            metric, fresh = _guess_metric(objective, point, gradient), True
            continue
        change, pushed = gradient - slope, metric @ step
        # Powell's damping keeps the metric positive definite where the objective is not concave.
        if change @ step < 0.2 * (pushed @ step):
            share = 0.8 * (pushed @ step) / ((pushed - change) @ step)
            change = share * change + (1 - share) * pushed
        metric = metric + np.outer(change, change) / (change @ step)
        metric = make_positive(metric - np.outer(pushed, pushed) / (pushed @ step))
        point, llf, gradient, fresh = point + step, trial, slope, False
        if np.abs(point).max() > _DIVERGED:
            break
    return Climb(point, llf, metric, False, iteration + 1)


def information_at(objective: Objective, point: Floats) -> Floats:
    """Minus the Hessian, from central differences of the gradient."""
    steps = _DIFFERENCE * np.eye(len(point))
    columns = np.array([objective(point - h)[1] - objective(point + h)[1] for h in steps])
    return (columns + columns.T) / (4 * _DIFFERENCE)


def make_positive(information: Floats) -> Floats:
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    return np.asarray((vectors * np.maximum(np.abs(values), FLAT)) @ vectors.T)


def _guess_metric(objective: Objective, point: Floats, gradient: Floats) -> Floats:
    steps = _DIFFERENCE * np.eye(len(point))
    columns = np.array([gradient - objective(point + h)[1] for h in steps])
    return make_positive((columns + columns.T) / (2 * _DIFFERENCE))
