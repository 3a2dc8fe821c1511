"""A linear model with about the information that a mixed model has on its coefficients."""

import numpy as np

from ..arrays import Floats, Ints, renumber
from ..data.random_terms import SERIES
from ..densities import CURVATURE, ONE_TRIAL, row_terms
from ..families import GAUSSIAN
from ..leverage import WorkingModel
from .parameters import Parameters

_DIFFUSE = 1e8


def working_model(model: Parameters, point: Floats, term: Ints | None = None) -> WorkingModel:
    """``term`` is each row's independent block; by default its group, if there is one grouping.

    Each effect in turn takes from the regressors what it would absorb if it were the only one, as
    in the quasi-demeaning of a linear random-effects model.
    """
    panel, fixed = model.panel, model.fixed
    assert panel.groups is not None
    curvature = _curvature(model, point) * panel.frequencies()
    loadings = model.variances.design @ model.variances.root(point[model.spread])
    regressors = fixed.regressors.copy()
    for one, group in zip(model.variances.terms, panel.groups.T, strict=True):
        level = renumber(group)[1]
        if one.term.kind == "rw":  # its start is as good as a fixed effect
            _quasi_demean(regressors, curvature, np.full(len(level), _DIFFUSE), level)
        if one.term.kind in SERIES or (model.family == GAUSSIAN and not model.normal):
            continue  # states absorb little each, and least squares ignores the effects
        for loading in loadings[:, one.slots].T:
            _quasi_demean(regressors, curvature, loading, level)
    if term is None:
        term = renumber(panel.groups[:, 0])[1]
    return WorkingModel(fixed.names, fixed.unscale, regressors, curvature, term)


def _curvature(model: Parameters, point: Floats) -> Floats:
    """Of each row's log-density, with the effects at zero."""
    panel = model.panel
    if model.family == GAUSSIAN:
        return np.full(len(panel.outcome), model.residual(point) ** -2)
    predictor = model.fixed.regressors @ point[: model.spread.start]
    if panel.offset is not None:
        predictor += panel.offset
    trials = ONE_TRIAL if panel.trials is None else panel.trials
    return np.asarray(row_terms(model.family, panel.outcome, trials, predictor)[CURVATURE])


def _quasi_demean(regressors: Floats, curvature: Floats, loading: Floats, level: Ints) -> None:
    spread = np.sqrt(1 + np.bincount(level, curvature * loading**2))
    shrink = 1 / (spread * (spread + 1))  # (1 - 1 / spread) over the effect's information
    for column in regressors.T:
        column -= loading * (shrink * np.bincount(level, curvature * loading * column))[level]
