"""Likelihood-ratio tests between nested fits."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .arrays import Floats
from .data.panel import Panel
from .errors import InputError, listing
from .estimate import Estimate, HypothesisTest
from .method import Method
from .mixed.residual import RESIDUAL
from .mixed.variances import MOST_LISTED
from .views import require_convergence

_NOISE = 0.01  # by which two methods' likelihoods may differ for the same model


class Fit(NamedTuple):
    method: Method
    panel: Panel
    estimate: Estimate


def likelihood_ratio_test(full: Fit, restricted: Fit) -> HypothesisTest:
    """A variance cannot be negative, so each one that is tested is zero half the time.

    For one variance the mixture of chi-squared distributions is exact in large samples. For
    several it takes their estimates to be independent.
    """
    _check_comparable(full, restricted)
    larger, smaller = (
        [n for n in fit.estimate.names if n != RESIDUAL.name] for fit in (full, restricted)
    )
    if strays := [name for name in smaller if name not in larger]:
        raise InputError(
            f"The models are not nested: only the restricted one has {listing(strays)}."
        )
    added = [name for name in larger if name not in smaller]
    if not added:
        raise InputError("The two models have the same parameters.")
    if "sd(rw)" in added:
        raise InputError(
            "A random walk's diffuse start makes its likelihood incomparable with others."
        )
    gain = full.estimate.llf - restricted.estimate.llf
    if gain < -_NOISE:
        raise InputError(
            f"The restricted model fits better, by {-gain:.3g}. Use the same method for both."
        )
    statistic, variances = max(2 * gain, 0.0), sum(name.startswith("sd(") for name in added)
    others = len(added) - variances
    if getattr(full.method, "shared_variance", False):  # its many names are one parameter
        grouped = sum(name.startswith("sd(") and "|" in name for name in added)
        if grouped and any("|" in name for name in smaller):
            raise InputError(
                "With a shared variance, a model with fewer terms is not a special case."
            )
        variances -= max(grouped - 1, 0)
    freedoms = range(others, others + variances + 1)
    shares = [math.comb(variances, k) / 2**variances for k in range(variances + 1)]
    tails = [chdtrc(df, statistic) if df else float(statistic < 1e-6) for df in freedoms]
    distribution = " + ".join(
        f"{share:g} chi2({df})" if variances else f"chi2({df})"
        for share, df in zip(shares, freedoms, strict=True)
    )
    return HypothesisTest(
        f"no {listing(added)}", statistic, float(np.dot(shares, tails)), distribution
    )


def _check_comparable(full: Fit, restricted: Fit) -> None:
    for fit in (full, restricted):
        require_convergence(fit.estimate)
        if fit.panel.sampling:
            raise InputError(
                "Sampling weights leave no true likelihood, so its ratio has no known "
                "distribution. Use the z tests."
            )
        if fit.method.likelihood is None:
            given = " with a penalty" * (getattr(fit.method, "penalty", None) is not None)
            raise InputError(
                f"Method '{fit.method.name}'{given} does not maximise a true likelihood."
            )
        if any(t.kind == "correlated" and len(t.names) > MOST_LISTED for t in fit.panel.terms):
            raise InputError(
                f"With over {MOST_LISTED} correlated effects, the test's distribution is no guide."
            )
    for name in ("likelihood", "family", "time_effects", "offset"):
        if len({getattr(fit.method, name, None) or None for fit in (full, restricted)}) > 1:
            raise InputError(
                f"The fits differ in their {name}, so their likelihoods do not compare."
            )
    if restricted.method.takes_random_effects:
        if getattr(full.method, "shared_variance", None) != getattr(
            restricted.method, "shared_variance", None
        ):
            raise InputError("A shared variance is compared only with another, or with no effects.")
        if len({_accuracy(fit) for fit in (full, restricted)}) > 1:
            raise InputError(
                f"The fits integrate differently ({full.estimate.method} and "
                f"{restricted.estimate.method}), and the test would measure that. Give both the "
                "same method and nodes."
            )
    one, other = (_rows_used(fit.panel) for fit in (full, restricted))
    if full.estimate.nobs != restricted.estimate.nobs or not np.array_equal(one, other):
        raise InputError("The fits use different rows, so their likelihoods do not compare.")


def _accuracy(fit: Fit) -> object:
    """Equal for fits whose likelihoods are both accurate, or share one approximation."""
    if getattr(fit.method, "family", None) == "gaussian" and fit.estimate.method != "ghq":
        return None
    if fit.estimate.method in ("ep", "mcem"):
        return "expectation propagation"
    nodes = 1 if fit.estimate.method == "laplace" else getattr(fit.method, "nodes", None)
    return None if nodes is None else (nodes, fit.estimate.method == "ghq")


def _rows_used(panel: Panel) -> Floats:
    return np.array([panel.rows, panel.outcome, panel.frequencies()])[:, np.argsort(panel.rows)]
