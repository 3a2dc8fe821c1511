"""Inference from the whole likelihood, not just its curvature at the top."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats
from ..errors import DataWarning, InputError
from ..numerics.quasi_newton import FLAT, climb, make_positive
from ..roles import Parameter, Role
from .persistence import bounded_objective
from .reporting import Surface
from .residual import AT_ZERO

_STIFFNESS = 1e4  # of the spring that holds a parameter, over the likelihood's own curvature
_WIDENINGS = 12
_MOST_PROPOSALS_PER_DRAW = 500


def profile_intervals(fit: Surface, alpha: float) -> list[tuple[float, float]]:
    """A correlation, or phi, can be anything if one of its variances may be zero."""
    found: dict[str, tuple[float, float]] = {}
    target = float(ndtri(1 - alpha / 2))
    coefficients = map(Parameter, fit.marginal.fixed.names)
    for j, one in enumerate((*coefficients, *fit.marginal.ancillary)):
        free = one.role is not Role.LOADING and any(found[sd][0] == 0 for sd in one.rests_on)
        if free and one.role is Role.PERSISTENCE:  # the innovations also vanish where phi is 1
            free = _distance_without_series(fit) < target
        found[one.name] = one.bounds if free else _interval(fit, j, one.bounds, target)
    return list(found.values())


def _distance_without_series(fit: Surface) -> float:
    """The root of twice the fall of the likelihood, when the autoregression's states are zero."""
    marginal = fit.marginal
    j = marginal.spread.start + marginal.variances.autoregression
    free = np.arange(len(fit.peak.point)) != j

    def objective(others: Floats) -> tuple[float, Floats]:
        llf, gradient = marginal.evaluate(fit.rule, np.insert(others, j, 0.0))
        return llf, gradient[free]

    found = climb(objective, _inner_point(fit)[free], None, 1e-6)
    return math.sqrt(2 * max(fit.peak.llf - found.llf, 0.0))


def _inner_point(fit: Surface) -> Floats:
    """The top, moved off any boundary, where a search would find no slope to follow."""
    marginal, variances = fit.marginal, fit.marginal.variances
    point = np.where(fit.peak.point == 0, 0.02, fit.peak.point)
    if marginal.normal:
        point[-1] = max(point[-1], AT_ZERO / 3)
    if variances.persistence is not None:
        j = marginal.spread.start + variances.persistence
        if variances.at_unit_root(point[j]):
            point[j] = np.copysign(variances.working_phi(np.array(0.99)), point[j])
    return point


def _interval(
    fit: Surface, j: int, limits: tuple[float, float], target: float
) -> tuple[float, float]:
    """Where the profile of reported parameter ``j`` falls by the chi-squared threshold."""
    point = fit.peak.point
    estimate = fit.marginal.report(point)[j]
    bounded = math.isfinite(limits[1])
    if math.isnan(estimate):  # without a variance, any value fits as well as any other
        return limits
    slope = fit.marginal.jacobian(point)[j]
    scale = math.sqrt(slope @ fit.peak.inverse_information @ slope)
    if not scale > 0:  # on a boundary
        scale = 0.1 if bounded else 0.1 * _natural_size(fit, j)
    lower, upper = (
        _crossing(_Profile(fit, j, scale), estimate, side * scale * target, limit, target)
        for side, limit in zip((-1, 1), limits, strict=True)
    )
    return lower, upper


def _natural_size(fit: Surface, j: int) -> float:
    """A standard deviation's value where its working parameters are of order one."""
    return float(fit.marginal.report(fit.marginal.start)[j])


def _crossing(
    distance: Callable[[float], float], estimate: float, step: float, limit: float, target: float
) -> float:
    """Walk out until the profile has fallen far enough, or the parameter's range ends."""
    from scipy.optimize import brentq  # slow to import, and no fit needs it

    inside, known = estimate, {estimate: 0.0}

    def excess(value: float) -> float:
        if value not in known:
            known[value] = distance(value)
        return known[value] - target

    for _ in range(_WIDENINGS):
        outside = min(inside + step, limit) if step > 0 else max(inside + step, limit)
        if math.isnan(excess(outside)):
            step /= 2
        elif excess(outside) > 0:
            return float(brentq(excess, inside, outside, xtol=1e-4 * abs(step), disp=False))
        elif outside == limit:
            return limit
        else:
            inside, step = outside, 1.5 * step
    return math.nan


class _Profile:
    """The root of twice the profile's fall. A stiff spring holds the parameter in place."""

    def __init__(self, fit: Surface, j: int, scale: float) -> None:
        self._fit, self._j, self._scale = fit, j, scale
        self._point = _inner_point(fit)
        self._likelihood = bounded_objective(fit.marginal, fit.rule)
        self._metric = make_positive(fit.peak.information)

    def _held(self, point: Floats) -> tuple[float, Floats]:
        marginal = self._fit.marginal
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            return marginal.report(point)[self._j], marginal.report_slopes(point)[self._j]

    def __call__(self, value: float) -> float:
        fit = self._fit
        # Tightening by stages keeps the search out of a narrow, curved valley.
        for stiffness in (_STIFFNESS**0.25, _STIFFNESS**0.5, _STIFFNESS):
            spring = stiffness / self._scale**2

            def objective(point: Floats, spring: float = spring) -> tuple[float, Floats]:
                llf, gradient = self._likelihood(point)
                held, slope = self._held(point)
                return llf - spring * (held - value) ** 2 / 2, gradient - spring * (
                    held - value
                ) * slope

            slope = self._held(self._point)[1]
            found = climb(
                objective, self._point, self._metric + spring * np.outer(slope, slope), 1e-6
            )
            if not np.isfinite(found.llf):
                return math.nan
            self._point = np.where(np.abs(found.point) < 1e-3, 1e-3, found.point)
        return math.sqrt(2 * max(fit.peak.llf - found.llf, 0.0))


def posterior_draws(fit: Surface, draws: int, widening: float, seed: int) -> Floats:
    """Independent draws from the normalised likelihood, by rejection: Brinch's section 5.1.5.

    The prior is flat in the coefficients and in the logs of the standard deviations. Proposals are
    normal about the estimate, with its standard errors times ``widening``.
    """
    marginal, top = fit.marginal, fit.peak.point
    if (
        np.linalg.eigvalsh(fit.peak.inverse_information)[0] < 1e-14 * FLAT
        or not top[marginal.spread].all()
        or top[-1] == AT_ZERO
    ):
        raise InputError("With a variance at its boundary, the posterior in its log has no peak.")
    logged = np.isin(np.arange(len(top)), marginal.spread.start + marginal.variances.diagonal)
    root = np.linalg.cholesky(fit.peak.inverse_information) / np.where(logged, top, 1.0)[:, None]
    rng, accepted, above = np.random.default_rng(seed), [], 0
    for _ in range(_MOST_PROPOSALS_PER_DRAW * draws):
        z = rng.standard_normal(len(top))
        move = widening * root @ z
        point = np.where(logged, top * np.exp(move * logged), top + move)
        log_ratio = marginal.evaluate(fit.rule, point, gradient=False)[0] - fit.peak.llf + z @ z / 2
        if -rng.exponential() < log_ratio:
            accepted.append(marginal.report(point))
            above += bool(log_ratio > 0.01)
        if len(accepted) == draws:
            break
    else:
        raise InputError(
            f"Fewer than one proposal in {_MOST_PROPOSALS_PER_DRAW} is accepted. Lower 'widening', "
            "or use profile intervals, which suit many parameters better."
        )
    if above > 0.01 * draws:
        warnings.warn(
            f"In {above / draws:.0%} of the draws the likelihood exceeds the proposal, so their "
            "tails are too thin. Raise 'widening'. A variance that may be zero always does this.",
            DataWarning,
            stacklevel=3,
        )
    return np.array(accepted)
