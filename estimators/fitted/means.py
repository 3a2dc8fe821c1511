"""The mean of the outcome as a function of the linear predictor."""

import math

import numpy as np
from scipy.special import expit, ndtr

from ..arrays import Floats


def mean(family: str, predictor: Floats) -> Floats:
    """Infinite predictors give the limits."""
    with np.errstate(over="ignore"):
        match family:
            case "logit":
                return np.asarray(expit(predictor))
            case "probit":
                return np.asarray(ndtr(predictor))
            case "cloglog":
                return -np.expm1(-np.exp(predictor))
            case "poisson" | "volatility":  # the latter's is the mean of the outcome's square
                return np.exp(predictor)
    return predictor


def derivatives(family: str, predictor: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The mean and its first three derivatives, at finite predictors."""
    value = mean(family, predictor)
    match family:
        case "logit":
            first = value * expit(-predictor)
            return value, first, first * (1 - 2 * value), first * (1 - 6 * first)
        case "probit":
            first = np.exp(-0.5 * predictor**2) / math.sqrt(2 * math.pi)
            return value, first, -predictor * first, (predictor**2 - 1) * first
        case "cloglog":
            hazard = np.exp(np.minimum(predictor, 10.0))  # beyond it the density is zero anyway
            first = hazard * np.exp(-hazard)
            return value, first, first * (1 - hazard), first * ((1 - hazard) ** 2 - hazard)
        case "poisson" | "volatility":
            return value, value, value, value
    return value, np.ones_like(value), np.zeros_like(value), np.zeros_like(value)
