"""Likelihood-ratio tests between nested fits."""

import math
import warnings

import numpy as np
from scipy.special import chdtrc

from ..arrays import Ints
from ..errors import DataWarning, InputError, listing
from ..estimate import HypothesisTest
from ..mixed import rules
from ..mixed.methods import Agq
from ..mixed.residual import RESIDUAL
from ..mixed.variances import MOST_LISTED
from ..views import require_convergence
from .covariances import Reduction, reduction
from .fits import Fit, Sample, samples_of
from .means import check_means, count_copies, count_effects, count_strata
from .observations import differing_column, pairings

_NOISE = 0.01  # by which two methods' likelihoods may differ for the same model
_ROUGHEST = 0.25  # the largest error of a quadrature that compares with another rule
_LEVELS = (0.01, 0.05, 0.1)
_INCIDENTAL = (
    "The test is of unit effects, whose number grows with the sample. Unless every unit has many "
    "rows or events, the chi-squared distribution is a poor guide. Test a random intercept instead."
)


def likelihood_ratio_test(full: Fit, restricted: Fit) -> HypothesisTest:
    """A variance cannot be negative, so each one that is tested is zero half the time.

    For one variance the mixture of chi-squared distributions is exact in large samples. For
    several it takes their estimates to be independent.
    """
    _check_comparable(full, restricted)
    error = _integration_error(full, restricted)
    larger, smaller = samples_of(full, restricted)
    match, variances = _nest(larger, smaller)
    freedom = variances.parameters + len(larger.pairs) - len(smaller.pairs)
    freedom += count_effects(larger) - count_effects(smaller)
    incidental = count_strata(larger) > count_strata(smaller) + len(smaller.pairs)
    if incidental:
        freedom += count_copies(larger) - count_copies(smaller)
    if freedom <= 0:
        raise InputError("The two models have the same parameters, however they are written.")

    gain = larger.llf - smaller.llf
    if gain < -_NOISE - 3 * error:
        raise InputError(
            f"The restricted model fits better, by {-gain:.3g}. Use the same method for both, "
            "and more draws if it simulates."
        )
    bounded = variances.bounded
    shares = {freedom - bounded + k: math.comb(bounded, k) / 2**bounded for k in range(bounded + 1)}
    distribution = " + ".join(
        f"{share:g} chi2({df})" if bounded else f"chi2({df})" for df, share in shares.items()
    )
    low, high = (_pvalue(shares, gain + side * 2 * error) for side in (1, -1))
    if any(low < level < high for level in _LEVELS):
        _warn(
            f"Integration leaves the statistic uncertain by {2 * error:.2g}, so the p-value may be "
            f"anywhere from {low:.2g} to {high:.2g}. More draws or nodes, if any, narrow that."
        )
    if incidental:
        _warn(_INCIDENTAL)
    same_offset = np.array_equal(larger.offset, smaller.offset[match])
    null = _describe_null(full, restricted, freedom) if same_offset else None
    return HypothesisTest(
        null or "the restricted model", max(2 * gain, 0.0), _pvalue(shares, gain), distribution
    )


def _nest(larger: Sample, smaller: Sample) -> tuple[Ints, Reduction]:
    """A pairing of the rows under which the models are nested, and what the variances lose."""
    refusals: list[str] = []
    for match in pairings(larger, smaller):
        try:
            check_means(larger, smaller, match)
            return match, reduction(larger, smaller, match)
        except InputError as error:
            column = differing_column(larger, smaller, match)
            if column is None:
                refusals.insert(0, str(error))
            else:
                refusals.append(f"{error} The fits use different rows, or differ in {column}.")
    raise InputError(refusals[0])


def _pvalue(shares: dict[int, float], gain: float) -> float:
    statistic = max(2 * gain, 0.0)
    tails = [chdtrc(df, statistic) if df else float(statistic < 1e-6) for df in shares]
    return float(np.dot(list(shares.values()), tails))


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)


def _describe_null(full: Fit, restricted: Fit, freedom: int) -> str | None:
    """Where the restricted model just lacks some parameters, their names."""
    larger, smaller = full.estimate.parameters, restricted.estimate.parameters
    added = [one.name for one in larger if one not in smaller and one != RESIDUAL]
    if set(smaller) <= set(larger) and (len(added) == freedom or full.shared_variance):
        return f"no {listing(added)}"
    return None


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
    if full.method.likelihood != restricted.method.likelihood:
        raise InputError(
            "The fits differ in their likelihood: a conditional one compares only with another."
        )
    if full.structure.family != restricted.structure.family:
        raise InputError("The fits differ in their family, so their likelihoods do not compare.")


def _integration_error(full: Fit, restricted: Fit) -> float:
    """The standard error of the difference between the log-likelihoods."""
    fits = (full, restricted)
    errors = [fit.estimate.llf_error for fit in fits]
    if all(fit.estimate.llf_error_is_bias for fit in fits):  # one approximation's, which cancels
        return abs(errors[0] - errors[1])
    if all(fit.panel.terms for fit in fits) and _approximation(full) != _approximation(restricted):
        errors = [fit.estimate.llf_error + _quadrature_error(fit) for fit in fits]
    if math.isinf(max(errors)):
        raise InputError(
            f"The fits integrate differently ({full.estimate.method} and "
            f"{restricted.estimate.method}), and the test would measure that. Give both the "
            "same method and nodes."
        )
    return math.hypot(*errors)


def _approximation(fit: Fit) -> object:
    """None for an accurate likelihood, and equal for fits that share one approximation."""
    used = fit.estimate.method
    if fit.structure.family == "gaussian" and used != "ghq":
        return None
    if used in ("ep", "mcem") and fit.method.name != "auto":
        return "expectation propagation"
    if used == "laplace":
        return (1, "agq")
    return (fit.method.nodes, used) if isinstance(fit.method, Agq) and fit.method.nodes else None


def _quadrature_error(fit: Fit) -> float:
    """By how much more nodes change a likelihood; infinite for any other approximation."""
    if _approximation(fit) is None:
        return 0.0
    if not isinstance(fit.method, Agq) or fit.method.nodes in (None, 1):
        return math.inf
    assert fit.method.nodes is not None
    marginal, _, peak = fit.estimate.details.surface
    nodes = min(2 * fit.method.nodes + 1, rules.MOST_NODES)
    if rules.quadrature_cost(marginal.layout, nodes) > rules.MOST_EVALUATIONS:
        return math.inf
    finer = rules.quadrature(marginal.layout, nodes, adaptive=True)
    error = abs(marginal.evaluate(finer, peak.point, gradient=False)[0] - peak.llf)
    return float(error) if error < _ROUGHEST else math.inf
