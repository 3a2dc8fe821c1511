"""Each unit's best intercept, given the rest of its linear predictor."""

import math

import numpy as np

from ..arrays import Floats, Ints
from ..families import LOGIT, POISSON, log_probability
from .jit import kernel

_ITERATIONS = 200
_TOLERANCE = 1e-7  # on the last Newton step, which is taken, and leaves an error of its square
_SAFE_PREDICTOR = 150.0  # products of two odds cannot overflow below this


@kernel
def fit_intercepts(
    family: int, first: Ints, length: Ints, outcome: Floats, predictor: Floats, intercept: Floats
) -> None:
    """Improve ``intercept`` in place, from any start. Every run must be informative."""
    odds = np.empty(length.max())
    for run in range(len(first)):
        start, stop = first[run], first[run] + length[run]
        if family == POISSON:
            peak = predictor[start]
            for row in range(start, stop):
                peak = max(peak, predictor[row])
            total, mean = 0.0, 0.0
            for row in range(start, stop):
                total += outcome[row]
                mean += math.exp(predictor[row] - peak)
            intercept[run] = math.log(total / mean) - peak
        else:
            intercept[run] = _balance(family, start, stop, outcome, predictor, intercept[run], odds)


@kernel
def _balance(
    family: int,
    start: int,
    stop: int,
    outcome: Floats,
    predictor: Floats,
    intercept: float,
    odds: Floats,
) -> float:
    """Make the ones' pull upwards equal the zeros' pull downwards.

    Newton's method runs on the log of their ratio, which is nearly linear even in the tails, where
    the score itself flattens out. A bracket guards it.
    """
    reach = 0.0
    for row in range(start, stop):
        reach = max(reach, abs(predictor[row]))
    by_odds = family == LOGIT and reach < _SAFE_PREDICTOR  # then the rows need no further exp
    if by_odds:
        for row in range(start, stop):
            odds[row - start] = math.exp(predictor[row])
    low, high = -reach - 40.0, reach + 40.0
    if not low < intercept < high:
        intercept = 0.0
    for _ in range(_ITERATIONS):
        up, down, up_curvature, down_curvature = 0.0, 0.0, 0.0, 0.0
        factor = math.exp(intercept) if by_odds else 0.0
        for row in range(start, stop):
            y = outcome[row]
            if by_odds:
                zero = 1.0 / (1.0 + odds[row - start] * factor)
                one = odds[row - start] * factor * zero
                up, down = up + y * zero, down + (1.0 - y) * one
                curvature = one * zero
            else:
                _, slope, curvature = log_probability(family, y, predictor[row] + intercept)
                up, down = up + max(slope, 0.0), down - min(slope, 0.0)
            up_curvature += y * curvature
            down_curvature += (1.0 - y) * curvature
        if up == down:
            break
        low, high = (intercept, high) if up > down else (low, intercept)
        step = math.log(up / down) / (up_curvature / up + down_curvature / down)
        if abs(step) < _TOLERANCE:
            return intercept + step
        intercept = intercept + step if low < intercept + step < high else 0.5 * (low + high)
    return intercept


@kernel
def center_within(first: Ints, length: Ints, weight: Floats, matrix: Floats) -> Floats:
    """Each column less its weighted mean within the run. Rows outside the runs get zeros.

    With curvatures as weights, this is how a column moves the linear predictor once the intercepts
    have followed.
    """
    centred = np.zeros(matrix.shape)
    for run in range(len(first)):
        start, stop = first[run], first[run] + length[run]
        total = 0.0
        for row in range(start, stop):
            total += weight[row]
        for j in range(matrix.shape[1]):
            mean = 0.0
            for row in range(start, stop):
                mean += weight[row] * matrix[row, j]
            mean = mean / total if total > 0.0 else 0.0
            for row in range(start, stop):
                centred[row, j] = matrix[row, j] - mean
    return centred
