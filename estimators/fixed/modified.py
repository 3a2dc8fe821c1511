"""Corrections of the estimating equations: modified scores and penalised likelihoods."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..estimate import Estimate
from ..numerics.equations import solve_equations
from ..numerics.moments import centred_sums
from . import chains
from .bias import choose_bandwidth, error_variance
from .maximum import MaximumLikelihood, maximize_profile
from .penalties import penalized_slopes
from .profile import Profile, Rows

UnitScores = Callable[[Floats], Floats]
"""From working slopes to each unit's term in the equations: (unit, slope)."""


def fit_modified(
    panel: Panel, family: str, robust: bool, equations: Callable[[MaximumLikelihood], UnitScores]
) -> Estimate:
    """Solve the ``equations``, starting from the maximum of the plain likelihood."""
    fit = maximize_profile(panel, family)
    if not fit.converged:
        return fit.uncorrected(robust)
    effects, unit_scores = fit.profile.effects, equations(fit)
    weights = effects.weights[effects.runs.first]
    information = fit.solution.maximum.evaluation.information
    with np.errstate(all="ignore"):
        root = solve_equations(
            lambda slopes: weights @ unit_scores(slopes), fit.slopes, information
        )
    maximum = fit.at(root.point)._replace(iterations=root.iterations)
    if not root.status.converged:
        message = (
            "The corrected equations have no stable root near the uncorrected estimates. Methods "
            "'mml' and 'fe-analytical' with iterated=True fail least often."
        )
        return fit.report(maximum, robust=False).failing(root.status, message)
    scores = unit_scores(root.point) if robust else np.empty(0)
    return fit.report(
        maximum, robust, (np.asarray(np.linalg.inv(root.information), np.float64), scores)
    )


def carro(fit: MaximumLikelihood) -> UnitScores:
    """Equation (1.9), whose first term is the score for the slopes."""
    profile, lag = fit.profile, _Lag(fit.profile)

    def unit_scores(slopes: Floats) -> Floats:
        rows = profile.rows(slopes)
        loading, extra = chains.orthogonalizing_term(
            lag.chains, rows.linear_predictor, lag.gamma(slopes)
        )
        # The loadings add up to zero in each unit, so centring the regressors changes nothing.
        loading += rows.slope - 0.5 * _log_information_gradient(profile, rows)
        return lag.add(_profiled(profile, rows, loading), extra)

    return unit_scores


def severini(fit: MaximumLikelihood) -> UnitScores:
    """The gradient of the modified profile likelihood of Bartolucci, Bellio, Salvan and Sartori."""
    profile, lag = fit.profile, _Lag(fit.profile)
    at_maximum = profile.rows(fit.slopes).linear_predictor
    moments = chains.score_moments(lag.chains, lag.chains.table(at_maximum, lag.gamma(fit.slopes)))

    def unit_scores(slopes: Floats) -> Floats:
        rows = profile.rows(slopes)
        table = lag.chains.table(rows.linear_predictor, lag.gamma(slopes))
        product, extra = chains.log_score_product_gradient(lag.chains, moments, table)
        loading = rows.slope + 0.5 * _log_information_gradient(profile, rows) - product
        return lag.add(_profiled(profile, rows, loading), -extra)

    return unit_scores


def fit_penalized(
    panel: Panel, family: str, robust: bool, form: str, bandwidth: int | None
) -> Estimate:
    lags = int(panel.dynamic) if bandwidth is None else bandwidth

    def equations(fit: MaximumLikelihood) -> UnitScores:
        profile, data = fit.profile, fit.profile.panel
        window = np.ones(choose_bandwidth(profile, bandwidth) + 1)
        if form == "determinant":  # Bartlett's weights keep the variance positive for its log
            window -= np.arange(len(window)) / len(window)
        period = np.arange(len(data.outcome)) if data.period is None else data.period
        fixed = (profile.family, *profile.effects.runs, period, data.outcome)

        def unit_scores(slopes: Floats) -> Floats:
            rows = profile.rows(slopes)
            kind = (form == "determinant", form == "bester-hansen")
            return _profiled(
                profile, rows, penalized_slopes(*fixed, rows.linear_predictor, window, *kind)
            )

        return unit_scores

    estimate = fit_modified(panel, family, robust, equations)
    if form == "determinant" and estimate.nobs < 8 * (estimate.units or 0):
        caution = "With under 8 rows to a unit, this form can be more biased than no correction."
        estimate = replace(estimate, cautions=(*estimate.cautions, caution))
    return replace(estimate, notes=(*estimate.notes, f"Penalty: {form}, with bandwidth {lags}."))


def _profiled(profile: Profile, rows: Rows, loading: Floats) -> Floats:
    """From derivatives in rows' predictors to each unit's in the slopes, as intercepts follow."""
    return centred_sums(*profile.effects.runs, rows.curvature, profile.regressors, loading)


def _log_information_gradient(profile: Profile, rows: Rows) -> Floats:
    """The derivative of the log of a unit's observed information in each row's predictor."""
    return rows.third * error_variance(profile, rows.curvature)


class _Lag:
    """The lagged outcome's place among the working slopes, if it has one."""

    def __init__(self, profile: Profile) -> None:
        panel = profile.panel
        self._column = panel.lag_column
        lagged, restarts = np.zeros(len(panel.outcome)), np.ones(len(panel.outcome), dtype=np.bool_)
        if self._column is not None:
            self._scale = float(profile.scale[self._column])
            lagged = np.ascontiguousarray(panel.regressors[:, self._column])
            restarts = panel.runs(split_at_gaps=True).position() == 0
        self.chains = chains.Chains(profile.family, *profile.effects.runs, lagged, restarts)

    def gamma(self, slopes: Floats) -> float:
        return 0.0 if self._column is None else float(slopes[self._column]) / self._scale

    def add(self, scores: Floats, in_gamma: Floats) -> Floats:
        if self._column is not None:
            scores[:, self._column] += in_gamma / self._scale
        return scores
