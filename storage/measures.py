"""Performance measures over the last axis, with Monte Carlo errors.

NaN marks a replication that a measure must leave out. The formulas follow Morris, White and
Crowther (2019, Statistics in Medicine 38), except for medians, which that paper does not cover.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..estimators.arrays import Floats

PART = 2**15  # replications that are worked on at once
MEASURES = (
    "bias",
    "median_bias",
    "rmse",
    "median_abs_error",
    "mean",
    "variance",
    "empirical_se",
    "model_se",
    "coverage",
    "rejection",
    "failure_rate",
    "relative_bias",
    "bias_eliminated_coverage",
)
OF_STATISTICS = ("mean", "median", "rejection", "failure_rate")
NEED_TRUTH = ("bias", "median_bias", "rmse", "median_abs_error", "coverage", "relative_bias")
SHARES = ("coverage", "rejection", "failure_rate", "bias_eliminated_coverage")


class Measure(NamedTuple):
    value: Floats
    mcse: Floats
    n: Floats


Moments = tuple[Floats, Floats, Floats]  # mean, variance, count
Fits = Callable[[slice], tuple[Floats, Floats, Floats]]
"""For some replications: estimates, errors, and 1 or 0 for a failure, or NaN if not run."""


def all_measures(fits: Fits, count: int, truth: Floats, level: float) -> dict[str, Measure]:
    """``truth`` lacks the last axis. Only the medians need all ``count`` replications at once."""
    parts = [slice(first, first + PART) for first in range(0, count, PART)]
    z, truth = ndtri((1 + level) / 2), truth[..., None]
    found: defaultdict[str, list[Moments]] = defaultdict(list)
    with np.errstate(all="ignore"):
        for part in parts:
            estimate, se, failed = fits(part)
            if not found:
                errors = np.empty((*estimate.shape[:-1], count))
            errors[..., part] = error = estimate - truth
            for name, values in (
                ("estimate", estimate),
                ("error", error),
                ("squared", error**2),
                ("relative", error / np.where(truth == 0, np.nan, truth)),
                ("variance", se**2),
                ("covers", np.heaviside(z * se - np.abs(error), 1.0)),
                ("rejects", np.heaviside(np.abs(estimate) - z * se, 0.0)),
                ("failed", np.broadcast_to(failed, estimate.shape)),
            ):
                found[name].append(_moments(values))
        of = {name: _pooled(each) for name, each in found.items()}
        centre = of["estimate"][0][..., None]
        holds_mean = [
            _moments(np.heaviside(z * se - np.abs(estimate - centre), 1.0))
            for estimate, se, _ in map(fits, parts)
        ]
        return {
            "bias": _mean(of["error"]),
            "median_bias": _median(errors),
            "rmse": _root(_mean(of["squared"])),
            "median_abs_error": _median(np.abs(errors, out=errors)),
            "mean": _mean(of["estimate"]),
            "variance": _variance(of["estimate"]),
            "empirical_se": _root(_variance(of["estimate"])),
            "model_se": _root(_mean(of["variance"])),
            "coverage": _share(of["covers"]),
            "rejection": _share(of["rejects"]),
            "failure_rate": _share(of["failed"]),
            "relative_bias": _mean(of["relative"]),
            "bias_eliminated_coverage": _share(_pooled(holds_mean)),
        }


def statistic_measures(
    values: Floats, is_pvalue: Floats, failed: Floats, level: float
) -> dict[str, Measure]:
    """``is_pvalue`` is 1 or 0, and lacks the last axis."""
    with np.errstate(all="ignore"):
        pvalues = np.where(is_pvalue[..., None] == 1, values, np.nan)
        return {
            "mean": _mean(_moments(values)),
            "median": _median(values.copy()),
            "rejection": _share(_moments(np.heaviside(1 - level - pvalues, 0.0))),
            "failure_rate": _share(_moments(np.broadcast_to(failed, values.shape))),
        }


def relative_precision(estimate: Floats, reference: Floats) -> Measure:
    """The reference's variance over the estimate's, on the replications in which both exist."""
    both = ~np.isnan(estimate + reference)
    own, other = np.where(both, estimate, np.nan), np.where(both, reference, np.nan)
    with np.errstate(all="ignore"):
        (own_mean, own_variance, n), (other_mean, other_variance, _) = (
            _moments(own),
            _moments(other),
        )
        products = (own - own_mean[..., None]) * (other - other_mean[..., None])
        squared = (np.nansum(products, axis=-1) / (n - 1)) ** 2 / (own_variance * other_variance)
        ratio = other_variance / own_variance
        return Measure(ratio, 2 * ratio * np.sqrt(np.maximum(1 - squared, 0) / (n - 1)), n)


def quantile(values: Floats, probability: Floats | float) -> Floats:
    """Linear interpolation between order statistics; ``probability`` may differ by series."""
    return _order_statistic(np.sort(values), probability * (_count(values) - 1))


def _order_statistic(ordered: Floats, position: Floats) -> Floats:
    position = np.nan_to_num(np.maximum(position, 0))[..., None]
    below, above = (
        np.take_along_axis(ordered, bound(position).astype(np.int64), axis=-1)
        for bound in (np.floor, np.ceil)
    )
    return np.asarray((below + (above - below) * (position % 1))[..., 0])


def _count(values: Floats) -> Floats:
    return np.asarray((~np.isnan(values)).sum(axis=-1), dtype=np.float64)


def _moments(values: Floats) -> Moments:
    n = _count(values)
    mean = np.nansum(values, axis=-1) / n
    squares = np.nansum((values - mean[..., None]) ** 2, axis=-1)
    return mean, np.where(n > 1, squares / (n - 1), np.nan), n


def _pooled(parts: list[Moments]) -> Moments:
    if len(parts) == 1:
        return parts[0]
    means, variances, counts = np.stack(parts, axis=1)
    n = counts.sum(axis=0)
    mean = np.nansum(means * counts, axis=0) / n
    squares = np.nansum([variances * (counts - 1), counts * (means - mean) ** 2], axis=(0, 1))
    return mean, np.where(n > 1, squares / (n - 1), np.nan), n


def _mean(moments: Moments) -> Measure:
    mean, variance, n = moments
    return Measure(mean, np.sqrt(variance / n), n)


def _variance(moments: Moments) -> Measure:
    _, variance, n = moments
    return Measure(variance, variance * np.sqrt(2 / (n - 1)), n)


def _share(moments: Moments) -> Measure:
    share, _, n = moments
    return Measure(share, np.sqrt(share * (1 - share) / n), n)


def _root(square: Measure) -> Measure:
    """By the delta method."""
    root = np.sqrt(square.value)
    return Measure(root, np.where(square.mcse == 0, 0.0, square.mcse / (2 * root)), square.n)


def _median(values: Floats) -> Measure:
    """Sorts in place. The error is the distribution-free 95% interval's width over 2 * 1.96."""
    values.sort()
    n, z = _count(values), ndtri(0.975)
    reach = np.minimum(z / (2 * np.sqrt(n)), 0.5)
    low, middle, high = (
        _order_statistic(values, (0.5 + side * reach) * (n - 1)) for side in (-1, 0, 1)
    )
    return Measure(middle, np.where(n > 1, (high - low) / (4 * reach * np.sqrt(n)), np.nan), n)
