"""Conditional likelihoods, whose terms are spells."""

import math

import numpy as np
from scipy.special import gammaln

from ..arrays import Floats, Ints
from ..data.spells import Spells
from ..numerics.blocks import arrange, pack, pack_column
from ..numerics.jit import kernel
from ..numerics.likelihood import Likelihood, indicators_first
from ..numerics.newton import Evaluation
from ..numerics.scaling import deviations, standardize
from . import recursion
from .statistics import Statistic


class SpellLikelihood(Likelihood):
    """Holds regressors centred within spells, which conditioning on the total cannot notice."""

    no_variation = "does not vary within any informative unit"

    def __init__(self, spells: Spells, statistic: Statistic) -> None:
        self.spells, self.statistic, self.names = spells, statistic, statistic.names
        self.regressors, self.scale = standardize(statistic.regressors, *spells.runs)
        self.unscale = np.diag(1 / self.scale)
        self.offset = spells.panel.offset
        if self.offset is not None:
            self.offset = deviations(self.offset, *spells.runs)

    def precedence(self) -> Ints:
        return indicators_first(self.statistic.regressors)


class ConditionalLogit(SpellLikelihood):
    """The static logit or a quadratic exponential model, given each spell's total."""

    def __init__(self, spells: Spells, statistic: Statistic) -> None:
        super().__init__(spells, statistic)
        self.blocks = blocks = arrange(*spells.runs, spells.total.astype(np.int64))
        self.sequences = recursion.Sequences(
            outcome=pack_column(blocks, spells.panel.outcome),
            regressors=pack(blocks, self.regressors),
            offset=pack_column(blocks, self.offset),
            total=spells.total[blocks.spell],
            weight=blocks.spread(spells.weights),
            pair_column=statistic.pair_column,
            pair_weight=statistic.pair_weight
            and statistic.pair_weight / self.scale[statistic.pair_column],
        )

    def evaluate(self, coefficients: Floats) -> Evaluation:
        return Evaluation(*recursion.evaluate(self.blocks, self.sequences, coefficients))

    def evaluate_with(self, coefficients: Floats, extra: Floats) -> Evaluation:
        """Evaluate with ``extra`` regressors (row, column) appended at coefficient zero."""
        regressors = np.concatenate([self.sequences.regressors, pack(self.blocks, extra)], axis=1)
        sequences = self.sequences._replace(regressors=regressors)
        padded = np.concatenate([coefficients, np.zeros(extra.shape[1])])
        return Evaluation(*recursion.evaluate(self.blocks, sequences, padded))

    def contributions(self, terms: Floats) -> Floats:
        return self.blocks.gather(terms)


class ConditionalPoisson(SpellLikelihood):
    """Given their total, a unit's Poisson counts are multinomial."""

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
