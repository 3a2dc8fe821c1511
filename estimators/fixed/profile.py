"""The log-likelihood with the unit intercepts concentrated out. No dummy is ever formed."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..data.panel import Panel
from ..families import density_terms, log_constants
from ..numerics.intercepts import center_within, fit_intercepts
from ..numerics.jit import kernel
from ..numerics.likelihood import Likelihood, indicators_first
from ..numerics.newton import Evaluation, Maximum, maximize
from ..numerics.scaling import deviations, standardize
from .effects import find_effects


class Rows(NamedTuple):
    """Every row at one set of coefficients and their best intercepts."""

    llf: float
    linear_predictor: Floats
    slope: Floats  # of the row's log-density in the predictor
    curvature: Floats


class Profile(Likelihood):
    """For a panel of informative rows. Coefficients are the slopes, then the free time effects."""

    no_variation = "does not vary within any informative unit"

    def __init__(self, panel: Panel, family: int, two_way: bool = False) -> None:
        self.panel, self.family = panel, family
        self.effects = effects = find_effects(panel, two_way)
        self.slopes = len(panel.names)
        self.names = (*panel.names, *["a time effect"] * len(effects.free))
        self.regressors, self.scale = standardize(panel.regressors, *effects.runs)
        self.unscale = np.diag(np.append(1 / self.scale, np.ones(len(effects.free))))
        self._offset = np.zeros(len(panel.outcome))
        if panel.offset is not None:
            self._offset = deviations(panel.offset, *effects.runs)
        self._constant = float(effects.weights @ log_constants(family, panel.outcome, None))
        self._intercept = np.zeros(len(effects.runs.first))  # each search starts from the last

    def rows(self, coefficients: Floats) -> Rows:
        runs, outcome = self.effects.runs, self.panel.outcome
        predictor = self.regressors @ coefficients[: self.slopes] + self._offset
        if len(self.effects.free):
            predictor += self.effects.time_part(coefficients[self.slopes :])
        fit_intercepts(self.family, *runs, outcome, predictor, self._intercept)
        llf, slope, curvature = _row_terms(
            self.family, *runs, outcome, self.effects.weights, self._intercept, predictor
        )
        return Rows(llf + self._constant, predictor, slope, curvature)

    def evaluate(self, coefficients: Floats) -> Evaluation:
        effects, rows = self.effects, self.rows(coefficients)
        centred = center_within(*effects.runs, rows.curvature, self.regressors)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            curved = centred * rows.curvature[:, None]
            score = (rows.slope * effects.weights) @ centred
            information = (centred.T * effects.weights) @ curved
            if len(effects.free):
                sums = effects.by_period(np.column_stack([curved, rows.slope]))[effects.free]
                cross, own = sums[:, :-1], effects.time_information(rows.curvature)
                score = np.append(score, sums[:, -1])
                information = np.block([[information, cross.T], [cross, own]])
        return Evaluation(rows.llf, score, information, rows)

    def contributions(self, terms: Rows) -> Floats:
        """Each unit's score for the slopes, net of the time effects'."""
        residuals = self.effects.residuals(terms.curvature, self.regressors)
        return self.effects.runs.sum(residuals * terms.slope[:, None])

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


@kernel
def _row_terms(
    family: int,
    first: Ints,
    length: Ints,
    outcome: Floats,
    weights: Floats,
    intercept: Floats,
    predictor: Floats,
) -> tuple[float, Floats, Floats]:
    """Adds the intercepts to ``predictor``."""
    llf, slope, curvature = 0.0, np.empty(len(outcome)), np.empty(len(outcome))
    for run in range(len(first)):
        for row in range(first[run], first[run] + length[run]):
            predictor[row] += intercept[run]
            value, slope[row], curvature[row] = density_terms(
                family, outcome[row], 1.0, predictor[row]
            )
            llf += weights[row] * value
    return llf, slope, curvature
