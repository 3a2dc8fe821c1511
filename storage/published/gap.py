"""The share of the gap in median bias between two estimators that a third one closes.

It is the Delta index of Valentini's Table 1.3. A table names it ``gap_closed(worst, best)``.
"""

import re

import numpy as np
import xarray as xr

from ...estimators.arrays import Floats
from ..summaries import converged

GAP = "gap_closed(WORST, BEST)"
_NAME = re.compile(r"gap_closed\(\s*([^,]*[^,\s])\s*,\s*(.*\S)\s*\)", re.IGNORECASE)
_RESAMPLES = 400


def ends_of_gap(measure: str) -> tuple[str, ...]:
    """The two estimators that a measure names; none if it is another measure."""
    return found.groups() if (found := _NAME.fullmatch(measure)) else ()


def gap_closed(fits: xr.Dataset) -> tuple[float, float, int]:
    """The share, its Monte Carlo error, and the replications that they rest on.

    ``fits`` has one parameter of one cell, by the estimator, the worst and the best. The three
    share their samples, so the error comes from resampling the replications.
    """
    fits = fits.transpose("estimator", "replication").compute(scheduler="threads")
    estimates = converged(fits["estimate"].to_numpy(), fits["status"].to_numpy())
    errors = estimates - fits["truth"].to_numpy()[:, None]
    errors = errors[:, ~np.isnan(errors).all(axis=0)]
    count, rng = int(np.isfinite(errors).sum(axis=1).min()), np.random.default_rng(0)

    def share(sample: Floats) -> float:
        kept = (row[~np.isnan(row)] for row in sample)
        own, worst, best = (np.abs(np.median(row)) if len(row) else np.nan for row in kept)
        return float((worst - own) / (worst - best)) if worst != best else np.nan

    if count < 2:
        return share(errors), np.nan, count
    again = np.array(
        [share(rng.choice(errors, errors.shape[1], axis=1)) for _ in range(_RESAMPLES)]
    )
    again = again[~np.isnan(again)]
    return share(errors), float(again.std(ddof=1)) if len(again) > 1 else np.nan, count
