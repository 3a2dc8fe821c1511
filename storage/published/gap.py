"""The share of the gap in median bias between two estimators that a third one closes.

It is the Delta index of Valentini's Table 1.3. A table names it ``gap_closed(worst, best)``.
"""

import re

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ...estimators.arrays import Floats
from ..summaries import converged

GAP = "gap_closed(WORST, BEST)"
_NAME = re.compile(r"gap_closed\(\s*([^,]*[^,\s])\s*,\s*(.*\S)\s*\)", re.IGNORECASE)
_RESAMPLES = 1000
_CENTRAL = (0.025, 0.975)


def ends_of_gap(measure: str) -> tuple[str, ...]:
    """The two estimators that a measure names; none if it is another measure."""
    return found.groups() if (found := _NAME.fullmatch(measure)) else ()


def gap_closed(fits: xr.Dataset) -> tuple[float, float, int]:
    """The share, its Monte Carlo error, and the replications that they rest on.

    ``fits`` has one parameter of one cell, by the estimator, the worst and the best. The three
    share their samples, so the error comes from resampling the replications. A ratio has no
    variance, so it is the width of their central 95% over 2 * 1.96. There is none if the gap itself
    may be zero, since any share then fits.
    """
    fits = fits.transpose("estimator", "replication").compute(scheduler="threads")
    estimates = converged(fits["estimate"].to_numpy(), fits["status"].to_numpy())
    errors = estimates - fits["truth"].to_numpy()[:, None]
    errors = errors[:, ~np.isnan(errors).all(axis=0)]
    count, rng = int(np.isfinite(errors).sum(axis=1).min()), np.random.default_rng(0)

    closed, gap = _closed_and_gap(errors)
    share = closed / gap if gap else np.nan
    if count < 2:
        return share, np.nan, count
    again = np.array(
        [_closed_and_gap(rng.choice(errors, errors.shape[1], axis=1)) for _ in range(_RESAMPLES)]
    )
    closed_again, gaps = again[np.isfinite(again).all(axis=1)].T
    if np.quantile(gaps, _CENTRAL).prod() <= 0:
        return share, np.nan, count
    low, high = np.quantile(closed_again[gaps != 0] / gaps[gaps != 0], _CENTRAL)
    return share, float((high - low) / (2 * ndtri(_CENTRAL[1]))), count


def _closed_and_gap(errors: Floats) -> tuple[float, float]:
    kept = (row[~np.isnan(row)] for row in errors)
    own, worst, best = (abs(float(np.median(row))) if len(row) else np.nan for row in kept)
    return worst - own, worst - best
