"""Conditional likelihoods, whose terms are spells."""

import math
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from ..arrays import Floats, Ints
from ..data.runs import Runs
from ..data.spells import Spells
from ..densities import CURVATURE, ONE_TRIAL, row_terms
from ..errors import InputError
from ..families import LOGIT, POISSON
from ..leverage import WorkingModel
from ..numerics import threads
from ..numerics.blocks import arrange, pack, pack_column
from ..numerics.intercepts import add_intercepts
from ..numerics.jit import kernel
from ..numerics.lanes import LANES
from ..numerics.likelihood import Likelihood, Solution, indicators_first
from ..numerics.moments import center_within, combine
from ..numerics.newton import Evaluation
from ..numerics.scaling import deviations, standardize, standardize_packed
from .recursion import Recursion, Sequences
from .statistics import Statistic

MOST_PERIODS = 50_000  # time and memory grow with the square
_MILD = 10.0  # a logit's predictor within which a spell's rows may be taken to inform equally


class SpellLikelihood(Likelihood):
    """Holds regressors centred within spells, which conditioning on the total cannot notice."""

    no_variation = "does not vary within any informative unit"
    family = LOGIT

    def __init__(self, spells: Spells, statistic: Statistic) -> None:
        self.spells, self.statistic, self.names = spells, statistic, statistic.names
        self.scale = self._standardize()
        self.unscale = np.diag(1 / self.scale)
        self.offset = spells.panel.offset
        if self.offset is not None:
            self.offset = deviations(self.offset, *spells.runs)

    def _standardize(self) -> Floats:
        self.regressors, scale = standardize(self.statistic.regressors, *self.spells.runs)
        return scale

    @cached_property
    def regressors(self) -> Floats:
        return standardize(self.statistic.regressors, *self.spells.runs)[0]

    def precedence(self) -> Ints:
        return indicators_first(self.statistic.regressors)

    def working_model(self, solution: Solution) -> WorkingModel:
        """That of a static model with an intercept for each spell."""
        spells, column = self.spells, self.statistic.pair_column
        rows, length = spells.runs.rows(), spells.runs.length
        runs = Runs(length.cumsum() - length, length)
        regressors = self.regressors.take(rows, 0)
        if self.statistic.pair_weight:  # pairs of ones act much as the lagged outcome does
            lagged = spells.panel.regressors[:, column][rows]
            lagged -= runs.spread(runs.sum(lagged) / length)
            regressors[:, column] = lagged * (self.statistic.pair_weight / self.scale[column])
        if solution.dropped:
            regressors = regressors.take(solution.kept, 1)
        predictor = combine(regressors, solution.maximum.coefficients)
        if self.offset is not None:
            predictor += self.offset[rows]
        if self.family == LOGIT and np.abs(predictor).max() < _MILD:
            mean = spells.total / length
            curvature = runs.spread(mean * (1 - mean))
        else:
            outcome = spells.panel.outcome[rows]
            add_intercepts(self.family, *runs, outcome, predictor, np.zeros(len(length)))
            curvature = row_terms(self.family, outcome, ONE_TRIAL, predictor)[CURVATURE]
            regressors = center_within(*runs, curvature, regressors)
        term = runs.spread(np.arange(len(length)))
        return WorkingModel(solution.names, solution.unscale, regressors, curvature, term)


class ConditionalLogit(SpellLikelihood):
    """The static logit or a quadratic exponential model, given each spell's total."""

    def __init__(self, spells: Spells, statistic: Statistic) -> None:
        if (longest := int(spells.runs.length.max())) > MOST_PERIODS:
            raise InputError(
                f"A unit has {longest:,} periods; the limit for a conditional logit is "
                f"{MOST_PERIODS:,}. In so long a panel method 'fe' has no bias to speak of."
            )
        self.blocks = blocks = arrange(*spells.runs, spells.total.astype(np.int64))
        super().__init__(spells, statistic)
        outcome, offset = (
            pack_column(blocks, spells.panel.outcome),
            pack_column(blocks, self.offset),
        )
        total, weight = spells.total[blocks.spell], blocks.spread(spells.weights)
        column, pair_weight = statistic.pair_column, statistic.pair_weight
        pairs = (column, pair_weight and pair_weight / self.scale[column])
        self._parts = []
        for first, last in blocks.parts(cost=1 + longest / 20):
            own, rows = slice(first, last), blocks.rows(first, last)
            by_row = (outcome[rows], self._packed[rows], offset[rows])
            data = Sequences(*by_row, total[own], weight[own], *pairs)
            self._parts.append((own, Recursion(blocks.part(first, last), data)))

    def _standardize(self) -> Floats:
        """The unpacked regressors are made only if something asks for them."""
        self._packed = pack(self.blocks, self.statistic.regressors)
        return standardize_packed(self.blocks, self._packed)

    def evaluate(self, coefficients: Floats) -> Evaluation:
        scores = np.empty((len(self.blocks.periods), len(coefficients), LANES))
        llf, score, information = threads.add_up(
            lambda part: part[1].evaluate(coefficients, scores[part[0]]), self._parts
        )
        return Evaluation(llf, score, information, scores)

    def evaluate_with(self, coefficients: Floats, extra: Floats) -> Evaluation:
        """Evaluate with ``extra`` regressors (row, column) appended at coefficient zero."""
        padded = np.concatenate([coefficients, np.zeros(extra.shape[1])])

        def widened(part: Recursion) -> tuple[float, Floats, Floats]:
            regressors = np.concatenate([part.data.regressors, pack(part.blocks, extra)], axis=1)
            scores = np.empty((len(part.blocks.periods), len(padded), LANES))
            data = part.data._replace(regressors=regressors)
            return Recursion(part.blocks, data).evaluate(padded, scores)

        llf, score, information = threads.add_up(widened, [part for _, part in self._parts])
        return Evaluation(llf, score, information, None)

    def contributions(self, terms: Floats) -> Floats:
        return self.blocks.gather(terms)


class ConditionalPoisson(SpellLikelihood):
    """Given their total, a unit's Poisson counts are multinomial."""

    family = POISSON

    def __init__(self, spells: Spells, statistic: Statistic) -> None:
        super().__init__(spells, statistic)
        outcome, runs = spells.panel.outcome, spells.runs
        self.weights = spells.weights
        row_weights = runs.spread(self.weights)
        self.constant = float(
            self.weights @ gammaln(spells.total + 1)
            - row_weights @ gammaln(outcome[runs.rows()] + 1)
        )

    def evaluate(self, coefficients: Floats) -> Evaluation:
        linear_predictor = self.regressors @ coefficients
        if self.offset is not None:
            linear_predictor += self.offset
        spells = self.spells
        value, scores, information = _multinomial(
            *spells.runs, spells.panel.outcome, self.regressors, linear_predictor, self.weights
        )
        return Evaluation(value + self.constant, self.weights @ scores, information, scores)

    def contributions(self, terms: Floats) -> Floats:
        return terms


@kernel
def _multinomial(
    first: Ints,
    length: Ints,
    outcome: Floats,
    regressors: Floats,
    linear_predictor: Floats,
    weights: Floats,
) -> tuple[float, Floats, Floats]:
    """The log-likelihood less its constants, each spell's score, and the information."""
    columns = regressors.shape[1]
    llf, scores = 0.0, np.zeros((len(first), columns))
    information = np.zeros((columns, columns))
    share, mean, deviation = np.empty(length.max()), np.empty(columns), np.empty(columns)
    for spell in range(len(first)):
        start, stop = first[spell], first[spell] + length[spell]
        peak = linear_predictor[start:stop].max()  # subtracted, so that no share overflows
        normalizer, total = 0.0, 0.0
        for row in range(start, stop):
            share[row - start] = math.exp(linear_predictor[row] - peak)
            normalizer += share[row - start]
            total += outcome[row]
            llf += weights[spell] * outcome[row] * (linear_predictor[row] - peak)
        llf -= weights[spell] * total * math.log(normalizer)
        for j in range(columns):
            mean[j] = 0.0
            for row in range(start, stop):
                mean[j] += share[row - start] * regressors[row, j]
            mean[j] /= normalizer
        for row in range(start, stop):
            expected = weights[spell] * total * share[row - start] / normalizer
            for j in range(columns):
                deviation[j] = regressors[row, j] - mean[j]
                scores[spell, j] += outcome[row] * deviation[j]
            for j in range(columns):
                for k in range(columns):
                    information[j, k] += expected * deviation[j] * deviation[k]
    return llf, scores, information
