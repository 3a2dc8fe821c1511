"""Outcome distributions, and one binary outcome's log-probability.

The latter is for loops in which each row waits for the one before. All others use ``densities``.
"""

import math

import numpy as np
from scipy.special import gammaln, ndtri

from .arrays import Floats
from .numerics.jit import kernel

# Kernels take a family as a number, so that one compiled loop serves them all.
LOGIT, PROBIT, CLOGLOG, POISSON, GAUSSIAN, VOLATILITY = range(6)
FAMILY_CODES = {
    "logit": LOGIT,
    "probit": PROBIT,
    "cloglog": CLOGLOG,
    "poisson": POISSON,
    "gaussian": GAUSSIAN,
    "volatility": VOLATILITY,
}

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

Terms = tuple[float, float, float]
"""A log-density, its first derivative and minus its second."""


def link(family: int, mean: float) -> float:
    """The linear predictor that gives ``mean``."""
    if family == LOGIT:
        return math.log(mean / (1 - mean))
    if family == PROBIT:
        return float(ndtri(mean))
    return math.log(-math.log1p(-mean) if family == CLOGLOG else mean)


def log_constants(family: int, outcome: Floats, trials: Floats | None) -> Floats:
    """The part of each log-density that no predictor moves."""
    if family == POISSON:
        return np.asarray(-gammaln(outcome + 1))
    if family in (GAUSSIAN, VOLATILITY):
        return np.full(len(outcome), -_LOG_SQRT_2PI)
    if trials is None:
        return np.zeros(len(outcome))
    return np.asarray(gammaln(trials + 1) - gammaln(outcome + 1) - gammaln(trials - outcome + 1))


@kernel
def log_probability(family: int, outcome: float, eta: float) -> Terms:
    """For one binary outcome. Accurate far into both tails."""
    if family == CLOGLOG:
        hazard = math.exp(eta)
        return _log_cloglog(eta, hazard) if outcome else (-hazard, -hazard, hazard)
    sign = 1.0 if outcome else -1.0
    value, slope, curvature = (
        _log_logistic(sign * eta) if family == LOGIT else _log_normal_cdf(sign * eta)
    )
    return value, sign * slope, curvature


@kernel
def curvature_slope(
    family: int, outcome: float, eta: float, slope: float, curvature: float
) -> float:
    """Minus the log-density's third derivative, from its first two. For one trial."""
    if family == LOGIT:
        return curvature * (2.0 * slope + (-1.0 if outcome > 0 else 1.0))
    if family == PROBIT:
        return slope * (1.0 - curvature) - curvature * (slope + eta)
    if outcome == 0:
        return curvature
    if slope == 0.0:
        return 0.0
    hazard = math.exp(eta)
    return slope * (hazard - curvature) - curvature * (hazard + slope - 1.0)


@kernel
def _log_logistic(z: float) -> Terms:
    ratio = math.exp(-abs(z))
    greater = 1.0 / (1.0 + ratio)
    lesser = ratio * greater
    return min(z, 0.0) - math.log1p(ratio), lesser if z > 0 else greater, lesser * greater


@kernel
def _log_normal_cdf(z: float) -> Terms:
    log_density = -0.5 * z * z - _LOG_SQRT_2PI
    if z < -8.0:
        # Laplace's continued fraction gives the inverse Mills ratio's excess over -z directly,
        # where the distribution function would underflow and the difference would cancel.
        excess = 0.0
        for k in range(24, 0, -1):
            excess = k / (excess - z)
        mills = excess - z
        return log_density - math.log(mills), mills, mills * excess
    tail = 0.5 * math.erfc(abs(z) / math.sqrt(2.0))
    mills = math.exp(log_density) / (1.0 - tail if z > 0 else tail)
    return math.log1p(-tail) if z > 0 else math.log(tail), mills, mills * (mills + z)


@kernel
def _log_cloglog(eta: float, hazard: float) -> Terms:
    if hazard < 1e-3:  # series, since hazard + slope - 1 cancels
        square = hazard * hazard
        excess = hazard / 2 + square / 12 - square * square / 720
        slope = 1.0 + excess - hazard
        return eta - hazard / 2 + square / 24, slope, slope * excess
    if hazard > 700.0:
        return 0.0, 0.0, 0.0
    survival, probability = math.exp(-hazard), -math.expm1(-hazard)
    slope = hazard * survival / probability
    value = math.log1p(-survival) if hazard > 1.0 else math.log(probability)
    return value, slope, slope * (hazard + slope - 1.0)
