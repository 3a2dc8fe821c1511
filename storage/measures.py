"""Performance measures over the last axis, with Monte Carlo errors.

NaN marks a replication that a measure must leave out. The formulas follow Morris, White and
Crowther (2019, Statistics in Medicine 38), except for medians, which that paper does not cover.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..estimators.arrays import Floats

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


def all_measures(
    estimate: Floats, se: Floats, failed: Floats, truth: Floats, level: float
) -> dict[str, Measure]:
    """``failed`` is 1 or 0, or NaN if not run. ``truth`` lacks the last axis."""
    with np.errstate(all="ignore"):
        error = estimate - truth[..., None]
        margin = ndtri((1 + level) / 2) * se
        variance, mean = _variance(estimate), _mean(estimate)
        centred = np.abs(estimate - mean.value[..., None])
        return {
            "bias": _mean(error),
            "median_bias": _median(error),
            "rmse": _root(_mean(error**2)),
            "median_abs_error": _median(np.abs(error)),
            "mean": mean,
            "variance": variance,
            "empirical_se": _root(variance),
            "model_se": _root(_mean(se**2)),
            "coverage": _share(np.heaviside(margin - np.abs(error), 1.0)),
            "rejection": _share(np.heaviside(np.abs(estimate) - margin, 0.0)),
            "failure_rate": _share(np.broadcast_to(failed, estimate.shape)),
            "relative_bias": _mean(error / np.where(truth == 0, np.nan, truth)[..., None]),
            "bias_eliminated_coverage": _share(np.heaviside(margin - centred, 1.0)),
        }


def statistic_measures(
    values: Floats, is_pvalue: Floats, failed: Floats, level: float
) -> dict[str, Measure]:
    """``is_pvalue`` is 1 or 0, and lacks the last axis."""
    with np.errstate(all="ignore"):
        pvalues = np.where(is_pvalue[..., None] == 1, values, np.nan)
        return {
            "mean": _mean(values),
            "median": _median(values),
            "rejection": _share(np.heaviside(1 - level - pvalues, 0.0)),
            "failure_rate": _share(np.broadcast_to(failed, values.shape)),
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


def _moments(values: Floats) -> tuple[Floats, Floats, Floats]:
    n = _count(values)
    mean = np.nansum(values, axis=-1) / n
    squares = np.nansum((values - mean[..., None]) ** 2, axis=-1)
    return mean, np.where(n > 1, squares / (n - 1), np.nan), n


def _mean(values: Floats) -> Measure:
    mean, variance, n = _moments(values)
    return Measure(mean, np.sqrt(variance / n), n)


def _variance(values: Floats) -> Measure:
    _, variance, n = _moments(values)
    return Measure(variance, variance * np.sqrt(2 / (n - 1)), n)


def _share(indicator: Floats) -> Measure:
    share, _, n = _moments(indicator)
    return Measure(share, np.sqrt(share * (1 - share) / n), n)


def _root(square: Measure) -> Measure:
    """By the delta method."""
    root = np.sqrt(square.value)
    return Measure(root, np.where(square.mcse == 0, 0.0, square.mcse / (2 * root)), square.n)


def _median(values: Floats) -> Measure:
    """The error is the width of the distribution-free 95% interval over 2 * 1.96."""
    ordered, n, z = np.sort(values), _count(values), ndtri(0.975)
    reach = np.minimum(z / (2 * np.sqrt(n)), 0.5)
    low, middle, high = (
        _order_statistic(ordered, (0.5 + side * reach) * (n - 1)) for side in (-1, 0, 1)
    )
    return Measure(middle, np.where(n > 1, (high - low) / (4 * reach * np.sqrt(n)), np.nan), n)
