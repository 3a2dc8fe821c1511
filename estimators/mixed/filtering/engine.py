"""From a model's working parameters to the filter, and from its slopes to their gradient."""

import math
from functools import partial

import numpy as np

from ...arrays import Floats
from ...data.random_terms import SERIES
from ...families import log_constants
from ...numerics import threads
from ...numerics.moments import combine
from ..marginal import Marginal
from ..rules import Rule, Value
from .passes import Slopes
from .series import Rows
from .sweep import Chains, sweep

LARGEST_SD = 40.0
"""Beyond it the likelihood counts as undefined, which ends a search that is running away."""
_LONGEST = 500_000  # states in a series, each of which keeps about a kilobyte
_COST_OF_STATE = 50.0  # in rows of a pooled likelihood
_COST_OF_ROW = 10.0


def has_filter(marginal: Marginal) -> bool:
    terms = marginal.panel.terms
    if marginal.normal or len(terms) > 1 or terms[0].kind not in SERIES:
        return False
    return bool(marginal.layout.block_sizes.max() <= _LONGEST)


class GridFilter:
    """An ``Engine`` whose blocks are series. ``fineness`` divides the spacing of the nodes.

    An autoregression's states are standardised, and a random walk's are in the units of the linear
    predictor. Either way a standard deviation of zero is an ordinary point.
    """

    def __init__(self, marginal: Marginal, fineness: float = 1.0) -> None:
        panel = marginal.panel
        factor = marginal.layout.factors[0]
        order = factor.level.argsort(kind="stable")
        self._model = marginal
        self._fineness = float(fineness)
        self._walks = factor.kind == "rw"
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
        self._parts = threads.divide(costs[1:])

    def total(self, rule: Rule, working: Floats, gradient: bool) -> tuple[float, Floats]:
        llf, slopes = self._filter(working, gradient)
        fixed = np.dot(slopes.predictor, self._regressors)
        spread = self._variance_scores(working, slopes).sum(axis=0)
        return float(llf.sum()), np.concatenate([fixed, spread])

    def by_block(
        self, rule: Rule, working: Floats, log_scale: Floats | None, gradient: bool
    ) -> Value:
        llf, slopes = self._filter(working, gradient)
        fixed = np.add.reduceat(self._regressors * slopes.predictor[:, None], self._first_rows)
        scores = np.hstack([fixed, self._variance_scores(working, slopes)])
        log_scale = llf if log_scale is None else log_scale
        ratio = np.exp(llf - log_scale)
        return Value(log_scale, ratio, scores * ratio[:, None])

    def _filter(self, working: Floats, gradient: bool) -> tuple[Floats, Slopes]:
        size = len(self._regressors)
        llf = np.full(len(self._first_rows), math.nan)
        slopes = Slopes(np.zeros(size), *np.zeros((3, len(self._distance))))
        spread = working[self._model.spread]
        if abs(spread[0]) <= LARGEST_SD and np.isfinite(working).all():
            coefficients = working[: self._model.spread.start]
            predictor = combine(self._regressors, coefficients) + self._offset
            rows = Rows(self._model.family, *self._data, predictor, np.empty((4, size)))
            work = partial(sweep, rows, self._chains(spread), self._fineness, gradient, llf, slopes)
            threads.each(work, self._parts)
        return llf, slopes

    def _chains(self, spread: Floats) -> Chains:
        fixed = (self._series_states, self._state_rows, self._constants)
        later = self._distance > 0
        sd = float(spread[0])
        if self._walks:
            variance = np.where(later, sd * sd * self._distance, math.inf)
            return Chains(*fixed, later.astype(np.float64), variance, 1.0)
        decay = np.where(later, self._model.variances.phi(spread) ** self._distance, 0.0)
        return Chains(*fixed, decay, 1 - decay**2, sd)

    def _variance_scores(self, working: Floats, slopes: Slopes) -> Floats:
        """(series, variance parameter)"""
        spread = working[self._model.spread]
        distance = self._distance
        if self._walks:
            per_state = [2 * spread[0] * distance * slopes.variance]
        else:
            phi = self._model.variances.phi(spread)
            before = phi ** np.maximum(distance - 1, 0)
            in_decay = slopes.decay - 2 * phi * before * slopes.variance
            per_state = [slopes.loading, in_decay * distance * before * (1 - phi**2)]
        starts = self._series_states[:-1]
        return np.column_stack([np.add.reduceat(values, starts) for values in per_state])
