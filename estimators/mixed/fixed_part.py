"""The fixed coefficients of a mixed model: which are identified, and where their search starts."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..errors import InputError
from ..families import FAMILY_CODES, GAUSSIAN
from ..numerics.likelihood import Solution, solve
from ..numerics.moments import cross_products
from ..pooled.likelihoods import GeneralizedLinear, LeastSquares, standardize_outcome


@dataclass(frozen=True)
class FixedPart:
    family: int
    names: tuple[str, ...]
    regressors: Floats  # orthonormal on average
    unscale: Floats
    start: Floats
    level: float  # taken off a normal outcome; otherwise zero
    unit: float  # the scale of a normal outcome; otherwise one
    centring: (
        Floats | None
    )  # with a random walk, the intercept that centring the regressors implies
    pooled: Solution | None  # the fit without random effects, which also finds separation

    def coefficients(self, working: Floats) -> Floats:
        """From all the working parameters, of which the coefficients come first."""
        coefficients = self.unscale @ working[: len(self.names)]
        if self.centring is None:
            coefficients[:1] += self.level
        return coefficients

    def absorbed(self, working: Floats) -> float:
        """What a random walk's states lack, because regressors and outcome were centred."""
        if self.centring is None:
            return 0.0
        return self.level + float(self.centring @ working[: len(self.names)])


def fit_fixed_part(panel: Panel, family_name: str, own_columns: int) -> FixedPart:
    """Of collinear regressors, those after the first ``own_columns`` are dropped first."""
    family, size = FAMILY_CODES[family_name], len(panel.outcome)
    walks, normal = any(term.kind == "rw" for term in panel.terms), family == GAUSSIAN
    trial = panel.with_intercept() if walks else panel  # a random walk's start acts as one
    trial, level, scale = standardize_outcome(trial) if normal else (trial, 0.0, 1.0)
    pooled, regressors, unscale, start = None, np.empty((size, 0)), np.empty((0, 0)), np.empty(0)
    if trial.names:
        kind = LeastSquares(trial) if normal else GeneralizedLinear(trial, family)
        kind.own_columns = own_columns + walks
        pooled = solve(kind)
        regressors = kind.regressors.take(pooled.kept, 1) if pooled.dropped else kind.regressors
        start = pooled.maximum.coefficients
        unscale = pooled.unscale
    weights = panel.frequencies()
    weights = weights / weights.sum()
    left = math.sqrt(weights @ (trial.outcome - regressors @ start) ** 2) if normal else 1.0
    if left < 1e-12:
        raise InputError("The regressors fit the outcome exactly, so no variance can be estimated.")

    regressors, unit = regressors[:, walks:], scale * left
    ones = np.ones(size)
    upper = np.linalg.cholesky(cross_products(regressors, weights, ones, ones)[1]).T
    rotation = np.linalg.inv(upper)
    unscale = unit * unscale[:, walks:] @ rotation
    return FixedPart(
        family=family,
        names=() if pooled is None else pooled.names[walks:],
        regressors=regressors @ rotation,
        unscale=unscale[walks:],
        start=upper @ start[walks:] / left,
        level=level,
        unit=unit,
        centring=unscale[0] if walks else None,
        pooled=pooled,
    )
