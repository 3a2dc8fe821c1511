"""The log-likelihood with the unit intercepts concentrated out. No dummy is ever formed."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import ALL, Floats, Ints
from ..data.panel import Panel, Runs
from ..densities import CURVATURE, ONE_TRIAL, SLOPE, THIRD, VALUE, row_terms
from ..families import POISSON, log_constants
from ..leverage import WorkingModel
from ..numerics import threads
from ..numerics.intercepts import add_intercepts
from ..numerics.likelihood import Likelihood, indicators_first
from ..numerics.moments import center_within, combine, cross_products
from ..numerics.newton import Evaluation, Maximum, maximize
from ..numerics.scaling import deviations, standardize
from .effects import find_effects


class Rows:
    """Every row at one set of coefficients and their best intercepts.

    Derivatives are computed when asked for, since a search holds several of these at once.
    """

    def __init__(self, profile: "Profile", linear_predictor: Floats) -> None:
        self._data = profile.family, profile.panel.outcome, profile.effects.weights
        self._constant, self.linear_predictor = profile.constant, linear_predictor

    def terms(self, part: slice) -> Floats:
        """Some rows' log-densities, less their constants, and derivatives: (term, row)."""
        return self._all if part == ALL else self._compute(part)

    def _compute(self, part: slice) -> Floats:
        family, outcome, _ = self._data
        return row_terms(family, outcome[part], ONE_TRIAL, self.linear_predictor[part])

    @cached_property
    def _all(self) -> Floats:
        return self._compute(ALL)

    @property
    def llf(self) -> float:
        return float(self._data[2] @ self._all[VALUE]) + self._constant

    @property
    def slope(self) -> Floats:
        """Of the row's log-density in the predictor."""
        return np.asarray(self._all[SLOPE])

    @property
    def curvature(self) -> Floats:
        return np.asarray(self._all[CURVATURE])

    @property
    def third(self) -> Floats:
        """The derivative of the curvature."""
        return np.asarray(self._all[THIRD])


class _Batch(NamedTuple):
    rows: slice
    runs: Runs
    intercept: Floats  # each search starts from the last


class Profile(Likelihood):
    """For a panel of informative rows. Coefficients are the slopes, then the free time effects."""

    no_variation = "does not vary within any informative unit"

    def __init__(self, panel: Panel, family: int, two_way: bool = False) -> None:
        self.panel, self.family = panel, family
        self.effects = effects = find_effects(panel, two_way)
        self.slopes = len(panel.names)
        self._batches = [
            _Batch(rows, runs, np.zeros(len(runs.first))) for rows, runs in effects.runs.batches()
        ]
        self.names = (*panel.names, *["a time effect"] * len(effects.free))
        self.regressors, self.scale = standardize(panel.regressors, *effects.runs)
        self.unscale = np.diag(np.append(1 / self.scale, np.ones(len(effects.free))))
        self._offset = None if panel.offset is None else deviations(panel.offset, *effects.runs)
        self.constant = 0.0
        if family == POISSON:
            self.constant = float(effects.weights @ log_constants(family, panel.outcome, None))

    def rows(self, coefficients: Floats) -> Rows:
        predictor = np.empty(len(self.regressors))
        threads.each(lambda batch: self._predict(coefficients, batch, predictor), self._batches)
        return Rows(self, predictor)

    def _predict(self, coefficients: Floats, batch: _Batch, predictor: Floats) -> None:
        """Fill in a batch of the linear predictor, with its best intercepts."""
        part, runs, intercept = batch
        own = combine(self.regressors[part], coefficients[: self.slopes], predictor[part])
        if self._offset is not None:
            own += self._offset[part]
        if len(self.effects.free):
            own += self.effects.time_part(coefficients[self.slopes :], part)
        add_intercepts(self.family, *runs, self.panel.outcome[part], own, intercept)

    def evaluate(self, coefficients: Floats) -> Evaluation:
        effects, rows = self.effects, Rows(self, np.empty(len(self.regressors)))

        def sums(batch: _Batch) -> tuple[Any, ...]:
            self._predict(coefficients, batch, rows.linear_predictor)
            value, slope, curvature, _ = rows.terms(part := batch.rows)
            centred = center_within(*batch.runs, curvature, self.regressors[part])
            weights, by_period = effects.weights[part], np.empty(0)
            if len(effects.free):
                both = np.column_stack([centred * curvature[:, None], slope])
                by_period = effects.by_period(both, part)[effects.free]
            return weights @ value, *cross_products(centred, weights, slope, curvature), by_period

        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            value, score, information, by_period = threads.add_up(sums, self._batches)
            if len(effects.free):
                cross, own = by_period[:, :-1], effects.time_information(rows.curvature)
                score = np.append(score, by_period[:, -1])
                information = np.block([[information, cross.T], [cross, own]])
        return Evaluation(self.constant + value, score, information, rows)

    def contributions(self, terms: Rows) -> Floats:
        """Each unit's score for the slopes, net of the time effects'."""
        residuals = self.effects.residuals(terms.curvature, self.regressors)
        return self.effects.runs.sum(residuals * terms.slope[:, None])

    def working_model(self, terms: Rows) -> WorkingModel:
        """For the slopes, with the units as its terms."""
        effects, curvature = self.effects, terms.curvature

        def refit(factor: Floats) -> Floats:
            return effects.residuals(curvature * factor, self.regressors)

        return WorkingModel(
            self.panel.names,
            np.diag(1 / self.scale),
            effects.residuals(curvature, self.regressors),
            curvature,
            effects.runs.spread(np.arange(len(effects.runs.first))),
            refit if len(effects.free) else None,
        )

    def precedence(self) -> Ints:
        time_effects = np.arange(self.slopes, len(self.names))
        return np.concatenate([time_effects, indicators_first(self.panel.regressors)])

    def at_slopes(self, slopes: Floats, near: Floats | None = None) -> Maximum:
        """Maximise over the effects alone, with the time effects of ``near`` as a start."""
        time_effects = (self.start() if near is None else near)[self.slopes :]
        whole: Evaluation

        def evaluate(effects: Floats) -> Evaluation:
            nonlocal whole
            llf, score, information, rows = whole = self.evaluate(np.append(slopes, effects))
            return Evaluation(
                llf, score[self.slopes :], information[self.slopes :, self.slopes :], rows
            )

        found = maximize(evaluate, time_effects, evaluate(time_effects))
        if len(time_effects):
            evaluate(found.coefficients)
        return found._replace(coefficients=np.append(slopes, found.coefficients), evaluation=whole)
