"""Expectations over the two-state chain of a unit's outcomes, exactly and in O(T).

They condition on the regressors, the unit's effect and the outcome before each spell. Under a
previous outcome v, a row's linear predictor is the observed one plus ``gamma * (v - lagged)``. In a
static model gamma is zero, and every row is a spell of its own.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..densities import CURVATURE, SLOPE, VALUE, outcome_terms
from ..numerics.jit import kernel
from .bias import expected_terms


class Chains(NamedTuple):
    family: int
    first: Ints  # (unit,)
    length: Ints
    lagged: Floats  # (row,): the observed previous outcome
    restarts: Bools  # (row,): whether that outcome is given rather than random

    def table(self, predictor: Floats, gamma: float) -> Floats:
        """Either outcome's probability and derivatives, after either: (y, term, v, row)."""
        shifted = np.empty((2, len(predictor)))
        np.add(np.subtract(predictor, gamma * self.lagged, out=shifted[0]), gamma, out=shifted[1])
        return outcome_terms(self.family, shifted)


def orthogonalizing_term(chains: Chains, predictor: Floats, gamma: float) -> tuple[Floats, Floats]:
    """The last term of Carro's equation (1.9): the derivative in alpha of E[sum w x] / E[sum w].

    Returns each row's loading on its x, and each unit's extra part for the lagged outcome.
    """
    table = chains.table(predictor, gamma)
    return _orthogonalize(chains, table, expected_terms(table))


@kernel
def _orthogonalize(chains: Chains, table: Floats, moments: Floats) -> tuple[Floats, Floats]:
    _, first, length, lagged, restarts = chains
    loading, extra = np.zeros(len(lagged)), np.zeros(len(first))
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
                shift = v - lagged[row]
                information, information_slope = moments[0, v, row], moments[1, v, row]
                weight = mass * information
                weight_slope = mass * information_slope + mass_slope * information
                expected[row - start] += weight
                loading[row] += weight_slope
                shifted += shift * weight
                shifted_slope += shift * weight_slope
                next_one += mass * table[1, VALUE, v, row]
                next_slope += (mass_slope + mass * table[1, SLOPE, v, row]) * table[
                    1, VALUE, v, row
                ]
            one, one_slope = next_one, next_slope
            total += expected[row - start]
            total_slope += loading[row]
        if total > 0.0:
            for row in range(start, stop):
                loading[row] = (loading[row] - expected[row - start] * total_slope / total) / total
            extra[unit] = (shifted_slope - shifted * total_slope / total) / total
    return loading, extra


@kernel
def score_moments(chains: Chains, table: Floats) -> Floats:
    """E[S; y_{t-1} = v, y_t = y] as (row, v, y), where S is the unit's score for its effect.

    Later rows add nothing to S on average, so one forward pass is enough. It carries P(y_t = 1)
    and E[S so far; y_t = 1]; the other state's moment is the negative of that.
    """
    _, _, _, lagged, restarts = chains
    moments = np.zeros((len(lagged), 2, 2))
    one, moment = 0.0, 0.0
    for row in range(len(lagged)):
        if restarts[row]:
            one, moment = lagged[row], 0.0
        next_one = 0.0
        for v in range(2):
            mass, so_far = (one, moment) if v else (1.0 - one, -moment)
            for y in range(2):
                probability, score = table[y, VALUE, v, row], table[y, SLOPE, v, row]
                if probability > 0.0:
                    moments[row, v, y] = probability * (so_far + mass * score)
                    next_one += y * mass * probability
        one, moment = next_one, moments[row, 0, 1] + moments[row, 1, 1]
    return moments


@kernel
def log_score_product_gradient(
    chains: Chains, moments: Floats, table: Floats
) -> tuple[Floats, Floats]:
    """The gradient of log E[S(estimate) S(table)], Severini's term, given ``score_moments``.

    Returns the derivative in each row's predictor, and each unit's in gamma at fixed predictors.
    They are NaN where the expectation is not positive.
    """
    _, first, length, lagged, _ = chains
    loading, extra = np.zeros(len(lagged)), np.zeros(len(first))
    for unit in range(len(first)):
        start, stop = first[unit], first[unit] + length[unit]
        product, in_gamma = 0.0, 0.0
        for row in range(start, stop):
            in_predictor = 0.0
            for v in range(2):
                for y in range(2):
                    product += moments[row, v, y] * table[y, SLOPE, v, row]
                    curved = moments[row, v, y] * table[y, CURVATURE, v, row]
                    in_predictor -= curved
                    in_gamma -= curved * (v - lagged[row])
            loading[row] = in_predictor
        inverse = 1.0 / product if product > 0.0 else (np.nan if product < 0.0 else 0.0)
        extra[unit] = in_gamma * inverse
        for row in range(start, stop):
            loading[row] *= inverse
    return loading, extra
