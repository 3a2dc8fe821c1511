"""Expectations over the two-state chain of a unit's outcomes, exactly and in O(T).

They condition on the regressors, the unit's effect and the outcome before each spell. Under a
previous outcome v, a row's linear predictor is the observed one plus ``gamma * (v - lagged)``. In a
static model gamma is zero, and every row is a spell of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..families import expected_terms, log_probability
from ..numerics.jit import kernel


class Chains(NamedTuple):
    family: int
    first: Ints  # (unit,)
    length: Ints
    lagged: Floats  # (row,): the observed previous outcome
    restarts: Bools  # (row,): whether that outcome is given rather than random


@kernel
def orthogonalizing_term(chains: Chains, predictor: Floats, gamma: float) -> tuple[Floats, Floats]:
    """The last term of Carro's equation (1.9): the derivative in alpha of E[sum w x] / E[sum w].

    Returns each row's loading on its x, and each unit's extra part for the lagged outcome.
    """
    family, first, length, lagged, restarts = chains
    loading, extra = np.zeros(len(predictor)), np.zeros(len(first))
    expected = np.empty(length.max())
    for unit in range(len(first)):
        start, stop = first[unit], first[unit] + length[unit]
        total, total_slope, shifted, shifted_slope = 0.0, 0.0, 0.0, 0.0
        one, one_slope = 0.0, 0.0  # P(previous outcome = 1), and its derivative in alpha
        for row in range(start, stop):
            if restarts[row]:
                one, one_slope = lagged[row], 0.0
            expected[row - start], next_one, next_slope = 0.0, 0.0, 0.0
            for v in range(2):
                mass, mass_slope = (one, one_slope) if v else (1.0 - one, -one_slope)
                if mass == 0.0:
                    continue
                shift = v - lagged[row]
                eta = predictor[row] + gamma * shift
                information, information_slope, _ = expected_terms(family, eta)
                weight = mass * information
                weight_slope = mass * information_slope + mass_slope * information
                expected[row - start] += weight
                loading[row] += weight_slope
                shifted += shift * weight
                shifted_slope += shift * weight_slope
                log_one, score, _ = log_probability(family, 1.0, eta)
                next_one += mass * math.exp(log_one)
                next_slope += (mass_slope + mass * score) * math.exp(log_one)
            one, one_slope = next_one, next_slope
            total += expected[row - start]
            total_slope += loading[row]
        if total > 0.0:
            for row in range(start, stop):
                loading[row] = (loading[row] - expected[row - start] * total_slope / total) / total
            extra[unit] = (shifted_slope - shifted * total_slope / total) / total
    return loading, extra


@kernel
def score_moments(chains: Chains, predictor: Floats, gamma: float) -> Floats:
    """E[S; y_{t-1} = v, y_t = y] as (row, v, y), where S is the unit's score for its effect.

    Later rows add nothing to S on average, so one forward pass is enough. It carries P(y_t = 1)
    and E[S so far; y_t = 1]; the other state's moment is the negative of that.
    """
    family, _, _, lagged, restarts = chains
    moments = np.zeros((len(predictor), 2, 2))
    one, moment = 0.0, 0.0
    for row in range(len(predictor)):
        if restarts[row]:
            one, moment = lagged[row], 0.0
        next_one = 0.0
        for v in range(2):
            mass, so_far = (one, moment) if v else (1.0 - one, -moment)
            for y in range(2):
                eta = predictor[row] + gamma * (v - lagged[row])
                value, score, _ = log_probability(family, float(y), eta)
                probability = math.exp(value)
                if probability > 0.0:
                    moments[row, v, y] = probability * (so_far + mass * score)
                    next_one += y * mass * probability
        one, moment = next_one, moments[row, 0, 1] + moments[row, 1, 1]
    return moments


@kernel
def log_score_product_gradient(
    chains: Chains, moments: Floats, predictor: Floats, gamma: float
) -> tuple[Floats, Floats]:
    """The gradient of log E[S(estimate) S(predictor)], Severini's term, given ``score_moments``.

    Returns the derivative in each row's predictor, and each unit's in gamma at fixed predictors.
    They are NaN where the expectation is not positive.
    """
    family, first, length, lagged, _ = chains
    loading, extra = np.zeros(len(predictor)), np.zeros(len(first))
    for unit in range(len(first)):
        start, stop = first[unit], first[unit] + length[unit]
        product = 0.0
        for row in range(start, stop):
            for v in range(2):
                shift = v - lagged[row]
                for y in range(2):
                    if moments[row, v, y] != 0.0:
                        eta = predictor[row] + gamma * shift
                        _, score, curvature = log_probability(family, float(y), eta)
                        product += moments[row, v, y] * score
                        loading[row] -= moments[row, v, y] * curvature
                        extra[unit] -= moments[row, v, y] * curvature * shift
        inverse = 1.0 / product if product > 0.0 else (np.nan if product < 0.0 else 0.0)
        extra[unit] *= inverse
        for row in range(start, stop):
            loading[row] *= inverse
    return loading, extra
