"""The fixed coefficients of a mixed model: which are identified, and where their search starts."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..errors import InputError
from ..families import FAMILY_CODES, GAUSSIAN
from ..numerics.likelihood import Solution, solve
from ..pooled.likelihoods import GeneralizedLinear, LeastSquares


@dataclass(frozen=True)
class FixedPart:
    family: int
    names: tuple[str, ...]
    regressors: Floats  # orthonormal on average
    unscale: Floats
    start: Floats
    centring: Floats  # times the working coefficients, what a random walk's start has absorbed
    unit: float  # the scale of a normal outcome; otherwise one
    pooled: Solution | None  # the fit without random effects, which also finds separation


def fit_fixed_part(panel: Panel, family_name: str, own_columns: int) -> FixedPart:
    """Of collinear regressors, those after the first ``own_columns`` are dropped first."""
    family, size = FAMILY_CODES[family_name], len(panel.outcome)
    walks = any(term.kind == "rw" for term in panel.terms)
    trial = panel.with_intercept() if walks else panel  # a random walk's start acts as one
    weights = panel.frequencies() / panel.frequencies().sum()
    residual = panel.outcome if panel.offset is None else panel.outcome - panel.offset
    pooled, regressors, unscale, start = None, np.empty((size, 0)), np.empty((0, 0)), np.empty(0)
    if trial.names:
        kind = LeastSquares(trial) if family == GAUSSIAN else GeneralizedLinear(trial, family)
        kind.own_columns = own_columns + walks
        pooled = solve(kind)
        regressors, start = kind.regressors[:, pooled.kept], pooled.maximum.coefficients
        residual, unscale = residual - regressors @ start, pooled.unscale
    unit = math.sqrt(weights @ residual**2) if family == GAUSSIAN else 1.0
    if not unit > 1e-12 * np.abs(panel.outcome).max(initial=0.0) and family == GAUSSIAN:
        raise InputError("The regressors fit the outcome exactly, so no variance can be estimated.")
    centring = unscale[0, 1:] if walks else np.zeros(len(start))
    regressors, unscale, start = regressors[:, walks:], unscale[walks:, walks:], start[walks:]
    upper = np.linalg.cholesky((regressors.T * weights) @ regressors).T
    rotation = np.linalg.inv(upper)
    names = () if pooled is None else pooled.names[walks:]
    return FixedPart(
        family,
        names,
        regressors @ rotation,
        unit * unscale @ rotation,
        upper @ start / unit,
        unit * centring @ rotation,
        unit,
        pooled,
    )
