"""Each spell's intercept in a static logit, given the slopes."""

import math

import numpy as np

from ..arrays import Floats, Ints
from ..numerics.jit import kernel

_ITERATIONS = 200


@kernel
def static_probabilities(
    first: Ints, length: Ints, total: Floats, regressors: Floats, linear_predictor: Floats
) -> tuple[Floats, Floats]:
    """Fitted probabilities at the best intercepts, and their gradient in the slopes.

    The intercept follows the slopes so that the probabilities keep adding up to the total. Rows
    outside the spells get zeros.
    """
    probability, gradient = np.zeros(len(regressors)), np.zeros(regressors.shape)
    for spell in range(len(first)):
        start, stop = first[spell], first[spell] + length[spell]
        variance = _fit_intercept(linear_predictor, start, stop, total[spell], probability)
        if variance == 0.0:
            continue
        for j in range(regressors.shape[1]):
            mean = 0.0
            for row in range(start, stop):
                mean += probability[row] * (1.0 - probability[row]) * regressors[row, j]
            for row in range(start, stop):
                deviation = regressors[row, j] - mean / variance
                gradient[row, j] = probability[row] * (1.0 - probability[row]) * deviation
    return probability, gradient


@kernel
def _fit_intercept(
    linear_predictor: Floats, start: int, stop: int, total: float, probability: Floats
) -> float:
    """Fill in ``probability`` by Newton steps inside a bracket. Returns the sum of p (1 - p)."""
    intercept = math.log(total / (stop - start - total))  # right if the predictor is zero
    low, high = np.inf, -np.inf
    for row in range(start, stop):
        low = min(low, intercept - linear_predictor[row])
        high = max(high, intercept - linear_predictor[row])
    variance = 0.0
    for _ in range(_ITERATIONS):
        shortfall, variance = total, 0.0
        for row in range(start, stop):
            p = probability[row] = 1.0 / (1.0 + math.exp(-intercept - linear_predictor[row]))
            shortfall -= p
            variance += p * (1.0 - p)
        if abs(shortfall) < 1e-13 * (stop - start):
            break
        if shortfall > 0:
            low = intercept
        else:
            high = intercept
        intercept += shortfall / variance
        if not low < intercept < high:
            intercept = 0.5 * (low + high)
    return variance
