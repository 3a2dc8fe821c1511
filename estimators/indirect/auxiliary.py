"""The two auxiliary estimators of Calzolari, Mealli and Rampichini (2001).

With residuals r = y - mean, a group adds  sum_i instrument_i r_i  to the coefficients' equations.
With t = sum_i loading_i r_i, it adds the entries of  t t' / 2,  less their expectation, to those of
the covariance matrix. Being linear in y and in products of pairs, their mean given the effects
follows exactly from the probabilities.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Floats, Ints
from ..densities import SLOPE, VALUE, outcome_terms
from ..mixed.two_level import Groups
from ..numerics.jit import inlined, kernel
from .space import Solved, Space

_TOLERANCE = 1e-16
_ITERATIONS = 300


class Equations(NamedTuple):
    """An auxiliary model's estimating equations, at one value of its parameters."""

    mean: Floats  # (row,)
    instruments: Floats  # (row, coefficient)
    loadings: Floats  # (row, effect)
    pairs_only: bool  # whether a residual's product with itself is left out
    expected: Floats  # (group, variance parameter)
    information: Floats  # minus the expected derivative of their sum


Auxiliary = Callable[[Space, Groups, Floats], Equations]


def linear_probability(space: Space, groups: Groups, point: Floats) -> Equations:
    """Section 3.3.3: least squares, then least squares on the products of pairs of residuals."""
    x, z = groups.regressors, groups.design
    outer = z[:, :, None] * z[:, None, :]
    own = np.tensordot(outer, space.patterns, ((1, 2), (1, 2)))
    crossed = groups.sum(outer)
    expected = np.tensordot(
        crossed @ space.covariance(point) @ crossed, space.patterns, ((1, 2), (1, 2))
    )
    expected -= groups.sum(own * (own @ point[space.coefficients :])[:, None])
    in_variances = _traces(space, groups, crossed) - groups.weigh_rows(own).T @ own / 2
    information = block_diag(groups.weigh_rows(x).T @ x, in_variances)
    return Equations(x @ point[: space.coefficients], x, z, True, expected / 2, information)


def marginal_quasi_likelihood(space: Space, groups: Groups, point: Floats) -> Equations:
    """Longford's (3.12) and (3.13), with each group's V0 inverted in the space of its effects."""
    x, z, covariance = groups.regressors, groups.design, space.covariance(point)
    predictor = x @ point[: space.coefficients] + groups.offset
    mean, scale, weight = _working_terms(space.model.family, predictor)
    weighted = (z * weight[:, None])[:, :, None]
    crossed, mixed = groups.sum(weighted * z[:, None, :]), groups.sum(weighted * x[:, None, :])
    shrink = np.asarray(np.linalg.inv(np.eye(len(covariance)) + crossed @ covariance), np.float64)
    loadings = np.einsum("rab,rb->ra", groups.spread(shrink), z)
    instruments = x - np.einsum("ra,raj->rj", loadings @ covariance, groups.spread(mixed))
    precision = shrink @ crossed  # Z' V0^-1 Z
    expected = np.tensordot(precision, space.patterns, ((1, 2), (1, 2))) / 2
    in_coefficients = (instruments.T * groups.weigh_rows(weight)) @ x
    information = block_diag(in_coefficients, _traces(space, groups, precision))
    scale = scale[:, None]
    return Equations(mean, instruments * scale, loadings * scale, False, expected, information)


def _traces(space: Space, groups: Groups, matrices: Floats) -> Floats:
    """Half the trace of M E_k M E_l, summed over the groups' matrices M."""
    products = matrices[:, None] @ space.patterns
    return np.asarray(np.tensordot(groups.weigh(products), products, ((0, 2, 3), (0, 3, 2))) / 2)


def group_scores(space: Space, groups: Groups, equations: Equations, outcomes: Floats) -> Floats:
    """For outcomes or probabilities (row, sample), the scores (group, equation, sample)."""
    return _group_scores(groups.edges, equations, space.parameter, outcomes)


def fit_auxiliary(
    auxiliary: Auxiliary, space: Space, groups: Groups, outcomes: Floats, start: Floats
) -> Solved:
    """Fisher scoring on all the samples in ``outcomes`` together."""

    def scoring_step(point: Floats) -> tuple[Floats, Floats]:
        equations = auxiliary(space, groups, point)
        score = groups.total(group_scores(space, groups, equations, outcomes)).mean(axis=1)
        return np.linalg.solve(equations.information, score), equations.information

    return space.solve(scoring_step, start, _TOLERANCE, _ITERATIONS)


def _working_terms(family: int, predictor: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, its slope over the variance, and the working weight."""
    table = outcome_terms(family, predictor)
    down, up = table[:, SLOPE]
    with np.errstate(over="ignore"):
        return table[1, VALUE], up - down, -up * down


@kernel
def _group_scores(edges: Ints, equations: Equations, parameter: Ints, outcomes: Floats) -> Floats:
    coefficients, effects = equations.instruments.shape[1], len(parameter)
    samples = outcomes.shape[1]
    scores = np.zeros((len(edges) - 1, coefficients + equations.expected.shape[1], samples))
    residual, own, total = np.empty(samples), np.empty(samples), np.empty((effects, samples))
    for group in range(len(edges) - 1):
        score = scores[group]
        total[:] = 0.0
        for row in range(edges[group], edges[group + 1]):
            for h in range(samples):
                p = outcomes[row, h]
                residual[h] = p - equations.mean[row]
                # What t t' lacks on the diagonal: the variance of y, zero once it is drawn.
                own[h] = -(residual[h] ** 2) if equations.pairs_only else p * (1.0 - p)
            for j in range(coefficients):
                _add(score, j, equations.instruments[row, j], residual)
            for a in range(effects):
                loading = equations.loadings[row, a]
                _add(total, a, loading, residual)
                for b in range(a + 1):
                    if parameter[a, b] >= 0:
                        share = loading * equations.loadings[row, b] * (0.5 if a == b else 1.0)
                        _add(score, coefficients + parameter[a, b], share, own)
        for a in range(effects):
            for b in range(effects):
                for h in range(samples if parameter[a, b] >= 0 else 0):
                    score[coefficients + parameter[a, b], h] += 0.5 * total[a, h] * total[b, h]
        for k in range(equations.expected.shape[1]):
            for h in range(samples):
                score[coefficients + k, h] -= equations.expected[group, k]
    return scores


@inlined
def _add(table: Floats, row: int, factor: float, values: Floats) -> None:
    for h in range(len(values)):
        table[row, h] += factor * values[h]
