"""The log-likelihood with the unit intercepts concentrated out. No dummy is ever formed."""

from functools import cached_property

import numpy as np

from ..arrays import ALL, Floats, Ints
from ..data.panel import Panel
from ..families import density_terms, log_constants
from ..numerics.intercepts import center_within, fit_intercepts
from ..numerics.jit import kernel
from ..numerics.likelihood import Likelihood, indicators_first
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

    def terms(self, part: slice) -> tuple[float, Floats, Floats]:
        """Some rows' log-likelihood less its constants, their slopes and their curvatures."""
        return self._all if part == ALL else self._compute(part)

    def _compute(self, part: slice) -> tuple[float, Floats, Floats]:
        family, outcome, weights = self._data
        return _row_terms(family, outcome[part], weights[part], self.linear_predictor[part])

    @cached_property
    def _all(self) -> tuple[float, Floats, Floats]:
        return self._compute(ALL)

    @property
    def llf(self) -> float:
        return self._all[0] + self._constant

    @property
    def slope(self) -> Floats:
        """Of the row's log-density in the predictor."""
        return self._all[1]

    @property
    def curvature(self) -> Floats:
        return self._all[2]


class Profile(Likelihood):
    """For a panel of informative rows. Coefficients are the slopes, then the free time effects."""

    no_variation = "does not vary within any informative unit"

    def __init__(self, panel: Panel, family: int, two_way: bool = False) -> None:
        self.panel, self.family = panel, family
        self.effects = effects = find_effects(panel, two_way)
        self.slopes, self._batches = len(panel.names), effects.runs.batches()
        self.names = (*panel.names, *["a time effect"] * len(effects.free))
        self.regressors, self.scale = standardize(panel.regressors, *effects.runs)
        self.unscale = np.diag(np.append(1 / self.scale, np.ones(len(effects.free))))
        self._offset = np.zeros(len(panel.outcome))
        if panel.offset is not None:
            self._offset = deviations(panel.offset, *effects.runs)
        self.constant = float(effects.weights @ log_constants(family, panel.outcome, None))
        self._intercept = np.zeros(len(effects.runs.first))  # each search starts from the last

    def rows(self, coefficients: Floats) -> Rows:
        runs, outcome = self.effects.runs, self.panel.outcome
        predictor = self.regressors @ coefficients[: self.slopes]
        predictor += self._offset
        if len(self.effects.free):
            predictor += self.effects.time_part(coefficients[self.slopes :])
        fit_intercepts(self.family, *runs, outcome, predictor, self._intercept)
        _add_intercepts(*runs, self._intercept, predictor)
        return Rows(self, predictor)

    def evaluate(self, coefficients: Floats) -> Evaluation:
        effects, rows = self.effects, self.rows(coefficients)
        score, information = np.zeros(self.slopes), np.zeros((self.slopes, self.slopes))
        llf, sums = self.constant, np.zeros((len(effects.free), self.slopes + 1))
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            for part, runs in self._batches:
                value, slope, curvature = rows.terms(part)
                llf, weights = llf + value, effects.weights[part]
                centred = center_within(*runs, curvature, self.regressors[part])
                curved = centred * curvature[:, None]
                score += (slope * weights) @ centred
                information += (centred.T * weights) @ curved
                if len(effects.free):
                    sums += effects.by_period(np.column_stack([curved, slope]), part)[effects.free]
            if len(effects.free):
                cross, own = sums[:, :-1], effects.time_information(rows.curvature)
                score = np.append(score, sums[:, -1])
                information = np.block([[information, cross.T], [cross, own]])
        return Evaluation(llf, score, information, rows)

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
def _add_intercepts(first: Ints, length: Ints, intercept: Floats, predictor: Floats) -> None:
    for run in range(len(first)):
        for row in range(first[run], first[run] + length[run]):
            predictor[row] += intercept[run]


@kernel
def _row_terms(
    family: int, outcome: Floats, weights: Floats, predictor: Floats
) -> tuple[float, Floats, Floats]:
    llf, slope, curvature = 0.0, np.empty(len(outcome)), np.empty(len(outcome))
    for row in range(len(outcome)):
        value, slope[row], curvature[row] = density_terms(family, outcome[row], 1.0, predictor[row])
        llf += weights[row] * value
    return llf, slope, curvature
