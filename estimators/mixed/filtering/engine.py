"""From a model's working parameters to the filter, and from its slopes to their gradient."""

import math
from functools import partial

import numpy as np

from ...arrays import Floats, largest
from ...data.random_terms import SERIES
from ...families import log_constants
from ...numerics import threads
from ...numerics.moments import combine
from ..marginal import Marginal
from ..rules import LARGEST_SD, Rule, Value
from .observations import Slopes
from .series import Rows
from .sweep import Chains, Totals, sweep

_LONGEST = 500_000  # states in a series, each of which keeps about a kilobyte
_COST_OF_STATE = 50.0  # in rows of a pooled likelihood
_COST_OF_ROW = 10.0
_INTERCEPT_NODES = 12  # about what an intercept multiplies those costs by
_AFFORDABLE = 1e6  # the most that a model with an intercept may cost before that


def has_filter(marginal: Marginal) -> bool:
    """Whether the model is a series for each group, perhaps an autoregression with an intercept."""
    panel = marginal.panel
    serial = [j for j, term in enumerate(panel.terms) if term.kind in SERIES]
    if marginal.normal or len(serial) != 1 or len(panel.terms) > 2:
        return False
    if len(panel.terms) == 1:
        return bool(marginal.layout.block_sizes.max() <= _LONGEST)
    series = marginal.layout.factors[serial[0]]
    other = marginal.layout.factors[1 - serial[0]]
    return (
        series.kind == "ar1"
        and panel.terms[1 - serial[0]].names == ("1",)
        and len(other.effects) == np.count_nonzero(series.distance == 0) == marginal.layout.blocks
        and _COST_OF_STATE * len(series.effects) + _COST_OF_ROW * len(series.level) <= _AFFORDABLE
    )


class GridFilter:
    """An ``Engine`` whose blocks are series. ``fineness`` divides the spacing of the nodes.

    An autoregression's states are standardised, and a random walk's are in the units of the linear
    predictor. Either way a standard deviation of zero is an ordinary point.
    """

    def __init__(self, marginal: Marginal, fineness: float = 1.0) -> None:
        panel = marginal.panel
        serial = [term.kind in SERIES for term in panel.terms].index(True)
        factor = marginal.layout.factors[serial]
        order = factor.level.argsort(kind="stable")
        self._model = marginal
        self._fineness = float(fineness)
        self._walks = factor.kind == "rw"
        # Where the standard deviations are among the variance parameters.
        sds = [int(term.parameter[0, 0]) for term in marginal.variances.terms]
        self._sd = sds.pop(serial)
        self._intercept_sd = sds[0] if sds else None
        self._distance = factor.distance
        self._series_states = np.append(np.flatnonzero(factor.distance == 0), len(factor.distance))
        self._state_rows = np.bincount(factor.level + 1).cumsum()
        series_rows = self._state_rows[self._series_states]
        self._first_rows = series_rows[:-1]

        outcome = panel.outcome[order]
        weights = panel.frequencies()[order]
        trials = None if panel.trials is None else panel.trials[order]
        self._data = (outcome, np.ones(len(order)) if trials is None else trials, weights)
        self._regressors = marginal.fixed.regressors[order]
        self._offset = 0.0 if panel.offset is None else panel.offset[order]
        constants = weights * log_constants(marginal.family, outcome, trials)
        self._constants = np.add.reduceat(constants, self._state_rows[:-1])
        costs = _COST_OF_STATE * self._series_states + _COST_OF_ROW * series_rows
        self._parts = threads.divide(costs[1:], _INTERCEPT_NODES if sds else 1)

    def total(self, rule: Rule, working: Floats, gradient: bool) -> tuple[float, Floats]:
        totals, slopes = self._filter(working, gradient)
        fixed = np.dot(slopes.predictor, self._regressors)
        spread = self._variance_scores(working, totals, slopes).sum(axis=0)
        return float(totals.llf.sum()), np.concatenate([fixed, spread])

    def by_block(
        self, rule: Rule, working: Floats, log_scale: Floats | None, gradient: bool
    ) -> Value:
        totals, slopes = self._filter(working, gradient)
        fixed = np.add.reduceat(self._regressors * slopes.predictor[:, None], self._first_rows)
        scores = np.hstack([fixed, self._variance_scores(working, totals, slopes)])
        log_scale = totals.llf if log_scale is None else log_scale
        ratio = np.exp(totals.llf - log_scale)
        return Value(log_scale, ratio, scores * ratio[:, None])

    def _filter(self, working: Floats, gradient: bool) -> tuple[Totals, Slopes]:
        size = len(self._regressors)
        series = len(self._first_rows)
        totals = Totals(np.full(series, math.nan), np.zeros(series))
        slopes = Slopes(np.zeros(size), *np.zeros((3, len(self._distance))))
        spread = working[self._model.spread]
        if (
            largest(spread[self._model.variances.diagonal]) <= LARGEST_SD
            and np.isfinite(working).all()
        ):
            coefficients = working[: self._model.spread.start]
            predictor = combine(self._regressors, coefficients) + self._offset
            rows = Rows(self._model.family, *self._data, predictor, np.empty((4, size)))
            work = partial(
                sweep, rows, self._chains(spread), self._fineness, gradient, totals, slopes
            )
            threads.each(work, self._parts)
        return totals, slopes

    def _chains(self, spread: Floats) -> Chains:
        fixed = (self._series_states, self._state_rows, self._constants)
        later = self._distance > 0
        sd = float(spread[self._sd])
        if self._walks:
            variance = np.where(later, sd * sd * self._distance, math.inf)
            return Chains(*fixed, later.astype(np.float64), variance, 1.0, math.nan)
        decay = np.where(later, self._model.variances.phi(spread) ** self._distance, 0.0)
        intercept_sd = math.nan if self._intercept_sd is None else float(spread[self._intercept_sd])
        return Chains(*fixed, decay, 1 - decay**2, sd, intercept_sd)

    def _variance_scores(self, working: Floats, totals: Totals, slopes: Slopes) -> Floats:
        """(series, variance parameter)"""
        spread = working[self._model.spread]
        distance = self._distance
        by_series = partial(np.add.reduceat, indices=self._series_states[:-1])
        scores = np.empty((len(totals.llf), len(spread)))
        if self._walks:
            scores[:, self._sd] = by_series(2 * spread[self._sd] * distance * slopes.variance)
            return scores
        phi = self._model.variances.phi(spread)
        before = phi ** np.maximum(distance - 1, 0)
        in_decay = slopes.decay - 2 * phi * before * slopes.variance
        in_phi = by_series(in_decay * distance * before)
        scores[:, self._model.variances.persistence] = in_phi * (1 - phi**2)
        scores[:, self._sd] = by_series(slopes.loading)
        if self._intercept_sd is not None:
            scores[:, self._intercept_sd] = totals.in_intercept_sd
        return scores
