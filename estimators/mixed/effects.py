"""A mixed model's effects: their conditional modes, and their spread in the population."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Floats, Ints
from ..errors import InputError
from ..fitted.means import derivatives, mean
from ..numerics.sparse import pull_back
from .marginal import Marginal
from .parameters import Parameters

_REACH = 8.0  # in standard deviations


class TermModes(NamedTuple):
    first_row: Ints  # (level,): a row of the panel that has the level
    mode: Floats  # (level, effect)
    se: Floats


def conditional_modes(marginal: Marginal, point: Floats) -> list[TermModes]:
    """Each term's modes, with errors from the curvature there and the parameters taken as known."""
    layout, mode = marginal.layout, marginal.general.mode(point)
    pattern = layout.sparsity.pattern
    # The derivative of log |L| in the Hessian is its inverse, with the diagonal halved.
    inverse, diagonal = np.zeros(len(pattern.row)), pattern.pointer[:-1]
    inverse[diagonal] = 1 / mode.factor[diagonal]
    pull_back(pattern, mode.factor, inverse, 0, len(diagonal))
    inverse[diagonal] *= 2
    sorted_row, found = np.argsort(layout.order), []
    for one, factor in zip(marginal.variances.terms, layout.factors, strict=False):
        loading, slots = one.loading(point[marginal.spread]), np.r_[one.slots]
        if one.term.kind == "rw":  # the state includes the start, which is in the last slot
            loading, slots = np.column_stack([loading, [1.0]]), np.append(slots, -1)
        loading, first = (
            loading * marginal.fixed.unit,
            np.unique(factor.level, return_index=True)[1],
        )
        rows = sorted_row[first]
        slots = slots % layout.width
        high, low = np.maximum.outer(slots, slots), np.minimum.outer(slots, slots)
        covariance = inverse[layout.sparsity.place[rows][:, high * (high + 1) // 2 + low]]
        variance = np.einsum("ea,lab,eb->le", loading, covariance, loading)
        effects = mode.effects[layout.sparsity.slots[rows][:, slots]] @ loading.T
        if one.term.kind == "rw":
            effects += marginal.fixed.absorbed(point)
        found.append(TermModes(first, effects, np.sqrt(variance)))
    return found


def population_mean(
    model: Parameters, point: Floats, family: str, predictor: Floats, design: Floats
) -> Floats:
    """The outcome's mean, averaged over the distribution of the effects."""
    variance = _covariance(model, point, design, design)
    if family == "gaussian":
        return predictor
    if family in ("poisson", "volatility"):
        return np.exp(predictor + variance / 2)
    if family == "probit":
        return np.asarray(ndtr(predictor / np.sqrt(1 + variance)))
    return _normal_average(partial(mean, family), predictor, variance)


def population_slope(
    model: Parameters,
    point: Floats,
    family: str,
    predictor: Floats,
    design: Floats,
    predictor_slope: Floats,
    design_slope: Floats,
) -> Floats:
    """The derivative of ``population_mean``, from those of the predictor and the random design.

    A normal average's derivative in the variance is half its second derivative in the mean.
    """
    variance = _covariance(model, point, design, design)
    if family == "probit":
        spread = np.sqrt(1 + variance)
        _, first, second, _ = derivatives(family, predictor / spread)
        first = first / spread
        second = second / spread**2
    elif family in ("logit", "cloglog"):
        first, second = _normal_average(
            lambda at: np.array(derivatives(family, at)[1:3]), predictor, variance
        )
    else:
        _, first, second, _ = derivatives(family, predictor + variance / 2)
    return first * predictor_slope + second * _covariance(model, point, design, design_slope)


def _covariance(model: Parameters, point: Floats, design: Floats, other: Floats) -> Floats:
    """For each row, of the random parts that two designs give."""
    covariance = np.zeros(len(design))
    for one in model.variances.terms:
        if one.term.kind == "rw":
            raise InputError("A random walk has no stationary distribution to average over.")
        loading = one.loading(point[model.spread])
        covariance += ((design[:, one.slots] @ loading) * (other[:, one.slots] @ loading)).sum(
            axis=1
        )
    return covariance


def _normal_average(
    function: Callable[[Floats], Floats], centre: Floats, variance: Floats
) -> Floats:
    spread = np.sqrt(variance)
    # The trapezoidal rule converges exponentially here, once its steps resolve the link's rise.
    nodes = np.linspace(-_REACH, _REACH, 1 + int(2 * _REACH * np.clip(2.5 * spread.max(), 2, 100)))
    weights = np.exp(-(nodes**2) / 2)
    total = sum(
        weight * function(centre + spread * node)
        for node, weight in zip(nodes, weights, strict=True)
    )
    return np.asarray(total / weights.sum())
