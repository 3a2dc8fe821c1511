"""Partial effects of a logit, averaged over each unit's effect given its outcomes.

A conditional likelihood gives slopes that are right in a short panel, but no unit's effect can be
estimated there, and one whose outcome never changes is put at infinity. So the units' levels get a
normal distribution, fitted with the slopes held at their estimates, and each unit's partial effect
is averaged over its posterior. The longer the panel, the less that distribution matters.

A unit's level is its effect plus the median of its static index, so that nothing here depends on
what the formula leaves to the effects.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, log_expit, logit

from ..arrays import Bools, Floats
from ..data.runs import Runs
from .averages import Average
from .contrasts import Contrast
from .design import Design
from .model import FittedModel, known_part
from .prior import Prior
from .row_effects import Moves

_LEAST_REACH = 10.0  # of the grid of levels, on either side
_MOST_REACH = 40.0
_ROWS_AT_ONCE = 1024
_CONSTANT = 1e-4  # the spread below which a covariate of size one is rounding error


class PosteriorAverages:
    def __init__(self, model: FittedModel, design: Design) -> None:
        panel = model.panel
        self._model = model
        self._design = design
        self._runs = runs = panel.runs()
        self._weights = panel.frequencies()[runs.first]
        self._batches = runs.batches(_ROWS_AT_ONCE)

        dynamic = design.dynamic_columns
        self._dynamic = dynamic[model.estimated]
        index = known_part(panel, model.coefficients)
        history = panel.regressors[:, dynamic] @ model.coefficients[dynamic]
        static = index - history
        assert panel.unit is not None
        order = np.lexsort((static, panel.unit))
        middle = order[runs.first + np.array([(runs.length - 1) // 2, runs.length // 2])]
        regressors = panel.regressors[:, model.estimated]
        self._medians = runs.spread(regressors[middle].mean(axis=0) * ~self._dynamic)
        self._centred = regressors - self._medians
        within = static - runs.spread(static[middle].mean(axis=0))

        frequencies = panel.frequencies()
        history -= np.average(history, weights=frequencies)
        self._index = within + history + logit(np.average(panel.outcome, weights=frequencies))
        self._nodes = self._grid()
        self._loglikelihood = self._loglikelihoods()
        spread = runs.sum(np.abs(within)) / runs.length
        skew = runs.sum(within) / runs.length
        self._covariates = [history[runs.first], spread, skew, runs.length.astype(np.float64)]
        self._common_prior: Prior | None = None

    def average(self, contrast: Contrast, counted: Bools) -> Average:
        """Over the rows that are ``counted``, which are whole units."""
        runs = self._runs
        moves = Moves(self._model, self._design, contrast, np.ones_like(counted))
        prior = self._prior(moves)
        totals, means = [], []
        for rows, own, posterior in self._in_batches(prior.posterior):
            at_nodes = moves.means(self._index[rows] + self._nodes[:, None], rows)
            totals.append(np.add.reduceat(moves.value(at_nodes, rows), own.first, axis=1))
            means.append(np.einsum("sonr,nr->sor", at_nodes, posterior))
        effects = moves.effects(np.concatenate(means, axis=-1))

        weights = self._model.panel.frequencies()
        size = weights @ counted
        estimate = float((weights * counted) @ effects.value / size)
        total = np.hstack(totals) * counted[runs.first]
        through_prior, influence = prior.loading(total)
        influence += runs.sum(np.where(counted, effects.value - estimate, 0.0))
        direct = (weights * counted) @ (effects.gradient - effects.slope[:, None] * self._medians)
        indirect = self._through_posterior(prior.posterior, total + through_prior)
        return Average(estimate, influence / size, (direct + indirect) / size)

    def _grid(self) -> Floats:
        """Fine enough for the narrowest posterior, and reaching past the estimated levels."""
        model = self._model
        levels = (model.linear_predictor - self._index)[model.informative]
        reach = np.clip(np.abs(levels).max() + 4, _LEAST_REACH, _MOST_REACH)
        step = np.clip(2.4 / np.sqrt(self._runs.length.max()), 0.1, 0.5)
        count = int(np.ceil(reach / step))
        return np.asarray(step * np.arange(-count, count + 1))

    def _loglikelihoods(self) -> Floats:
        sign = 2 * self._model.panel.outcome - 1
        parts = []
        for rows, own in self._batches:
            terms = log_expit(sign[rows] * (self._index[rows] + self._nodes[:, None]))
            parts.append(np.add.reduceat(terms, own.first, axis=1))
        return np.hstack(parts)

    def _prior(self, moves: Moves) -> Prior:
        """The level may depend on how far the contrast moves a unit, as on its share of a dummy."""
        runs = self._runs
        common = self._whitened(self._covariates)
        own = []
        if not any(columns[:, self._dynamic].any() for columns in moves.columns):
            shift = runs.sum(moves.shifts[-1]) / runs.length
            # A slope of one sign, such as the 1 / x of a logarithm, may span many magnitudes.
            if len(moves.shifts) == 1 and (shift * shift[0] > 0).all():
                shift = np.log(np.abs(shift))
                shift += 1 + np.ptp(shift) - shift.min()  # where drawing in tails changes little
            own = [shift]
        covariates = self._whitened([*self._covariates, *own])
        if covariates.shape[1] > common.shape[1]:
            return Prior(self._nodes, self._loglikelihood, covariates, self._weights)
        if self._common_prior is None:
            self._common_prior = Prior(self._nodes, self._loglikelihood, common, self._weights)
        return self._common_prior

    def _whitened(self, covariates: list[Floats]) -> Floats:
        """A constant, and uncorrelated columns for the covariates with their tails drawn in."""
        share = self._weights / self._weights.sum()
        columns = np.column_stack(covariates)
        size = share @ np.abs(columns)
        columns = np.arcsinh(columns / np.where(size > 0, size, 1.0))
        columns -= share @ columns
        variances, axes = np.linalg.eigh((columns.T * share) @ columns)
        varies = variances > _CONSTANT**2
        whitened = columns @ axes[:, varies] / np.sqrt(variances[varies])
        return np.column_stack([np.ones(len(share)), whitened])

    def _through_posterior(self, posterior: Floats, function: Floats) -> Floats:
        """The gradient of a sum of posterior means, as the coefficients move the likelihood."""
        panel = self._model.panel
        centred = posterior * (function - (posterior * function).sum(axis=0))
        gradient = np.zeros(self._centred.shape[1])
        for rows, _, weights in self._in_batches(centred * self._weights):
            scores = panel.outcome[rows] - expit(self._index[rows] + self._nodes[:, None])
            gradient += (weights * scores).sum(axis=0) @ self._centred[rows]
        return gradient

    def _in_batches(self, by_unit: Floats) -> Iterator[tuple[slice, Runs, Floats]]:
        """Each batch's rows and units, with an array of (node, unit) spread to (node, row)."""
        start = 0
        for rows, own in self._batches:
            stop = start + len(own.first)
            yield rows, own, by_unit[:, start:stop].repeat(own.length, axis=1)
            start = stop
