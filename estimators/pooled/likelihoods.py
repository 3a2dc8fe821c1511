"""Likelihoods whose terms are single rows."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ..arrays import ALL, Floats, Ints, batches
from ..data.panel import Panel
from ..densities import CURVATURE, SLOPE, VALUE, row_terms
from ..families import POISSON, VOLATILITY, link, log_constants
from ..leverage import WorkingModel
from ..numerics import threads
from ..numerics.likelihood import Likelihood, Solution, indicators_first, solve
from ..numerics.moments import combine, cross_products
from ..numerics.newton import Evaluation
from ..numerics.scaling import standardize

# Over a narrower range, an offset leaves every row a share of the information.
_WIDE_OFFSET = 10.0
_WIDEST_OFFSET = 1e12


class RowLikelihood(Likelihood):
    """Holds the scaled regressors, which are also centred when there is an intercept."""

    constant = 0.0
    """The part of the log-likelihood that no coefficient moves."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.names = panel, panel.names
        self.intercept = panel.intercept
        self.own_columns = len(panel.names)
        """Regressors after these were added by a method, and are the first to be dropped."""
        raw = panel.regressors
        self.weights = panel.frequencies()
        if panel.intercept:
            self.regressors, scale = standardize(raw, np.array([0]), np.array([len(raw)]))
            self.regressors[:, 0] = 1.0
            self.unscale = np.diag(1 / scale)
            self.unscale[0, 1:] = (self.regressors[0] - raw[0] / scale)[1:]
        else:
            scale = np.abs(raw).max(axis=0)
            scale[scale == 0] = 1.0
            self.regressors, self.unscale = raw / scale, np.diag(1 / scale)

    def contributions(self, terms: Floats) -> Floats:
        return self.regressors * terms[:, None]

    def precedence(self) -> Ints:
        own = indicators_first(self.panel.regressors[:, : self.own_columns])
        return np.concatenate([own, np.arange(self.own_columns, len(self.names))])

    @abstractmethod
    def row_terms(
        self, linear_predictor: Floats, rows: slice = ALL
    ) -> tuple[float, Floats, Floats]:
        """The log-likelihood less ``constant``, and each row's slope and curvature."""

    def working_model(self, solution: Solution) -> WorkingModel:
        regressors = self.regressors.take(solution.kept, 1) if solution.dropped else self.regressors
        curvature = self._information_by_row(combine(regressors, solution.maximum.coefficients))
        return WorkingModel(solution.names, solution.unscale, regressors, curvature)

    def _information_by_row(self, linear_predictor: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.row_terms(linear_predictor)[2]

    def evaluate(self, coefficients: Floats) -> Evaluation:
        return self._collect(self.regressors, coefficients)

    def evaluate_with(self, coefficients: Floats, extra: Floats) -> Evaluation:
        """Evaluate with ``extra`` regressors (row, column) appended at coefficient zero."""
        return self._collect(np.hstack([self.regressors, extra]), coefficients)

    def _collect(self, regressors: Floats, coefficients: Floats) -> Evaluation:
        slopes = np.empty(len(regressors))

        def sums(rows: slice) -> tuple[float, Floats, Floats]:
            value, slope, curvature = self.row_terms(
                combine(self.regressors[rows], coefficients), rows
            )
            slopes[rows] = slope
            return value, *cross_products(regressors[rows], self.weights[rows], slope, curvature)

        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            value, score, information = threads.add_up(sums, batches(len(regressors)))
        return Evaluation(self.constant + value, score, information, slopes)


class GeneralizedLinear(RowLikelihood):
    """Binomial or Poisson outcomes."""

    def __init__(self, panel: Panel, family: int) -> None:
        super().__init__(panel)
        self.family = family
        ones = self.weights if panel.weights is None else np.ones(len(panel.outcome))
        self.trials = ones if panel.trials is None else panel.trials
        self.offset = np.zeros(len(panel.outcome)) if panel.offset is None else panel.offset
        self.constant = float(self.weights @ log_constants(family, panel.outcome, panel.trials))

    def start(self) -> Floats:
        """The intercept that roughly fits the mean outcome."""
        start = super().start()
        if self.panel.intercept:
            weights = self.weights / self.weights.mean()
            mean = (weights @ self.panel.outcome + 0.5) / (weights @ self.trials + 1.0)
            if self.family == VOLATILITY:
                mean = float(np.mean(weights * self.panel.outcome**2)) or 1.0
            level = self.offset.mean()
            if self.family == POISSON:
                level = self.offset.max() + np.log(np.exp(self.offset - self.offset.max()).mean())
            start[0] = link(self.family, mean) - level
        return start

    def detour(self) -> tuple[Solution, Floats] | None:
        """Halve a wide offset. The coefficients that make up for it are about halved too."""
        if not _WIDE_OFFSET < np.ptp(self.offset) < _WIDEST_OFFSET:
            return None
        halved = GeneralizedLinear(replace(self.panel, offset=self.offset / 2), self.family)
        halved.own_columns = self.own_columns
        easier = solve(halved)
        level = GeneralizedLinear(replace(self.panel, offset=None), self.family).start()
        return easier, 2 * easier.working - level

    def row_terms(
        self, linear_predictor: Floats, rows: slice = ALL
    ) -> tuple[float, Floats, Floats]:
        data = (self.panel.outcome[rows], self.trials[rows])
        terms = row_terms(self.family, *data, linear_predictor + self.offset[rows])
        return float(self.weights[rows] @ terms[VALUE]), terms[SLOPE], terms[CURVATURE]


class LeastSquares(RowLikelihood):
    """Minus half the sum of squares, whose Newton steps refine the solution of its equations."""

    def row_terms(
        self, linear_predictor: Floats, rows: slice = ALL
    ) -> tuple[float, Floats, Floats]:
        residual = self.panel.outcome[rows] - linear_predictor
        return -0.5 * float(self.weights[rows] @ residual**2), residual, np.ones(len(residual))

    def _information_by_row(self, linear_predictor: Floats) -> Floats:
        squares = self.weights @ (self.panel.outcome - linear_predictor) ** 2
        return np.full(len(linear_predictor), self.weights.sum() / (squares or 1.0))


def standardize_outcome(panel: Panel) -> tuple[Panel, float, float]:
    """A panel for least squares, with the level taken off its outcome and the scale divided out."""
    outcome = panel.outcome if panel.offset is None else panel.outcome - panel.offset
    level = float(outcome.mean()) if panel.intercept else 0.0
    scale = float(np.abs(outcome - level).max()) or 1.0
    return replace(panel, outcome=(outcome - level) / scale, offset=None), level, scale
