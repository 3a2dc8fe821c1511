"""Variance parameters that no outcomes could tell apart, as in (1|g) beside a copy of g.

The likelihood is then constant along a curved ridge. An approximation bends that ridge a little,
enough to pass for a peak, so the ridge is found from the design instead.
"""

import numpy as np

from ..arrays import Floats
from ..data.random_terms import SERIES
from ..families import PROBIT
from ..status import Status
from .parameters import Parameters
from .search import Peak, judge

_PROBES = 2
_DEPENDENT = 1e-13  # an eigenvalue of the derivatives' correlation matrix


def flag_redundancy(model: Parameters, peak: Peak) -> Peak:
    """The same peak, or on a ridge the verdict that exact information would have given."""
    if peak.flat.size and peak.status is not Status.SEPARATION:
        return peak
    # A search that failed may have drifted anywhere along the ridge.
    point = peak.point if peak.status.converged else _ordinary_point(model)
    flat = _flat_directions(model, point)
    if not flat.size:
        return peak
    inverse = across = np.eye(len(point)) - flat @ flat.T
    if peak.status.converged:
        inverse = across @ peak.inverse_information @ across
    status, message = judge(model, point, peak.status is Status.BOUNDARY, inverse, flat)
    return peak._replace(inverse_information=inverse, status=status, message=message, flat=flat)


def _ordinary_point(model: Parameters) -> Floats:
    point = model.start
    point[model.spread] += np.linspace(0.1, 0.3, len(point[model.spread]))
    return point


def _flat_directions(model: Parameters, point: Floats) -> Floats:
    """The moves that keep the covariance matrix of the linear predictors: (parameter, direction).

    A single probit outcome has a normal error of its own, and fixes that matrix only up to scale.
    """
    variances, spread = model.variances, point[model.spread]
    grouped = [one.parameter.ravel() for one in variances.terms if one.term.kind not in SERIES]
    free = sorted({j for entries in grouped for j in entries if j >= 0 and spread[j]})
    free_scale = _has_free_scale(model)
    if model.panel.initial is not None or len(free) < (1 if free_scale else 2):
        return np.empty((len(point), 0))
    # Matrices are linearly dependent if their products with arbitrary vectors are.
    probes = np.random.default_rng(0).standard_normal((_PROBES, len(model.panel.outcome)))
    moves = np.eye(len(point))[model.spread.start + np.array(free)]
    slopes = [_covariance_slope(model, spread, move[model.spread], probes) for move in moves]
    if free_scale:
        # Scaling up all parameters is undone if the variances then lose what the error lacks.
        scaling = point.copy()
        if variances.persistence is not None:
            scaling[model.spread.start + variances.persistence] = 0.0
        moves = np.vstack([moves, scaling])
        slopes.append(-2 * probes.ravel())
    products = np.inner(slopes, slopes)
    sizes = np.sqrt(products.diagonal())
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    return np.asarray(np.linalg.qr((moves.T / sizes) @ vectors[:, values < _DEPENDENT])[0])


def _has_free_scale(model: Parameters) -> bool:
    panel = model.panel
    if model.family != PROBIT or len(panel.terms) == 1:  # one term is integrated exactly
        return False
    single = all(counts is None or (counts == 1).all() for counts in (panel.trials, panel.weights))
    return single and panel.offset is None


def _covariance_slope(model: Parameters, spread: Floats, move: Floats, probes: Floats) -> Floats:
    """The derivative of the linear predictors' covariance matrix along a move, times the probes."""
    variances, groups = model.variances, model.panel.groups
    assert groups is not None
    product = np.zeros_like(probes)
    for one, group in zip(variances.terms, groups.T, strict=True):
        half = one.root(move) @ one.root(spread).T
        if not half.any():
            continue
        design = variances.design[:, one.slots]
        for row, probe in zip(product, probes, strict=True):
            sums = np.column_stack([np.bincount(group, probe * column) for column in design.T])
            row += ((sums @ (half + half.T))[group] * design).sum(axis=1)
    return product.ravel()
