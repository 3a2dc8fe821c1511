"""Intervals from bootstraps, and combined estimates from jackknives, over the last axis."""

import numpy as np
from scipy.special import ndtr, ndtri

from ..estimators.arrays import Floats
from .measures import quantile

INTERVALS = ("percentile", "basic", "bca")
INTERVAL_BOUNDS = tuple(f"{kind}_{side}" for kind in INTERVALS for side in ("lower", "upper"))
COMBINATIONS = ("combined", "combined_se")


def intervals(estimate: Floats, full: Floats, acceleration: Floats, level: float) -> list[Floats]:
    """The ``INTERVAL_BOUNDS``. ``full`` is the estimate from all the data; NaN marks a failure."""
    tails = ((1 - level) / 2, (1 + level) / 2)
    lower, upper = (quantile(estimate, tail) for tail in tails)
    with np.errstate(all="ignore"):
        count = (~np.isnan(estimate)).sum(axis=-1)
        below = np.nansum(np.heaviside(full[..., None] - estimate, 0.5), axis=-1)
        shift = ndtri(below / count)  # infinite if all lie on one side
        adjusted = []
        for tail in tails:
            z = shift + ndtri(tail)
            stretch = 1 - acceleration * z
            share = ndtr(shift + z / stretch)
            # Beyond the most extreme resample there is nothing to read the bound from.
            known = (stretch > 0) & (np.minimum(share, 1 - share) * count >= 1)
            adjusted.append(np.where(known, quantile(estimate, share), np.nan))
    return [lower, upper, 2 * full - upper, 2 * full - lower, *adjusted]


def combination(
    estimate: Floats, full: Floats, weight: Floats, full_se: Floats, independent: bool
) -> list[Floats]:
    """The ``COMBINATIONS``, which are NaN unless every sub-panel has an estimate.

    Leaving out ``independent`` groups also estimates the standard error. Dividing time does not,
    and leaves it as it was, to first order.
    """
    combined = full + (weight * (estimate - full[..., None])).sum(axis=-1)
    se = np.sqrt((estimate.shape[-1] - 1) * estimate.var(axis=-1)) if independent else full_se
    return [combined, np.where(np.isnan(combined), np.nan, se)]
