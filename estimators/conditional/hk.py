"""The estimator of Honore and Kyriazidou (2000); without regressors, Chamberlain's.

Swapping the outcomes of two periods t < s with y_t + y_s = 1 changes a sequence's probability by a
factor free of the unit effect, provided that x_{t+1} = x_{s+1}. The objective is a logit over all
such pairs, weighted by how nearly that holds.
"""

import math
import re
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..covariance import group_runs, sandwich
from ..data.panel import Panel
from ..data.spells import Spells, find_spells
from ..errors import InputError, listing, unknown
from ..estimate import Estimate
from ..families import LOGIT, log_probability
from ..numerics.jit import kernel
from ..numerics.likelihood import solve
from ..numerics.newton import Evaluation
from . import statistics
from .fitting import report
from .likelihoods import ConditionalLogit, SpellLikelihood

_MOST_DISCRETE_VALUES = 10
# The thesis' bandwidth is 8 n^(-1/5) for a regressor whose standard deviation is pi / sqrt(3).
_BANDWIDTH_PER_SD = 8 / (math.pi / math.sqrt(3))


def fit_hk(panel: Panel, bandwidth: float | None, discrete: tuple[str, ...] | None) -> Estimate:
    known = dict.fromkeys(_term_of(name) for name in panel.names[:-1])
    for name in discrete or ():
        if name not in known:
            raise unknown("regressor", name, known, " in the option 'discrete'")
    if panel.runs(split_at_gaps=True).length.max() < 3:
        raise InputError("Method 'hk' needs at least 4 consecutive periods, the initial included.")
    # A regressor without a coefficient must not take part in the matching either.
    spells = find_spells(panel, split_at_gaps=True)
    plain = ConditionalLogit(spells, statistics.static(spells))
    _, dropped = plain.identify(plain.evaluate(plain.start()).information)
    dropped.pop(panel.names[-1], None)

    likelihood = _Pairs(replace(spells, panel=panel.without(dropped)), bandwidth, discrete)
    if not likelihood.evaluate(likelihood.start()).information.any():
        raise InputError(
            "No pair of periods is informative: method 'hk' needs two with different outcomes "
            "whose next periods have matching regressors. Period dummies and trends never match."
        )
    solution = solve(likelihood)
    grouping = group_runs(panel, spells.runs)
    estimate = report(
        spells, solution, sandwich(solution.inverse_information, solution.scores(), grouping)
    )
    notes = (*estimate.notes, *likelihood.notes)
    return replace(estimate, notes=notes, dropped={**dropped, **estimate.dropped})


def _term_of(name: str) -> str:
    """A regressor's name without the levels of its factors."""
    return re.sub(r"\[[^]]*\]", "", name)


class _Pairs(SpellLikelihood):
    no_variation = "does not differ within any matched pair of periods"

    def __init__(
        self, spells: Spells, bandwidth: float | None, discrete: tuple[str, ...] | None
    ) -> None:
        super().__init__(spells, statistics.static(spells))
        panel = spells.panel
        self.scale[-1] = self.unscale[-1, -1] = 1.0  # the lag is not a regressor here
        self.lagged = np.ascontiguousarray(panel.regressors[:, -1])
        self.matched = np.ascontiguousarray(panel.regressors[:, :-1])
        names = panel.names[:-1]
        if discrete is None:
            counts = [len(np.unique(column)) for column in self.matched.T]
            exact = np.array(counts) <= _MOST_DISCRETE_VALUES
        else:
            exact = np.array([_term_of(name) in discrete for name in names], dtype=np.bool_)
        self.bandwidth = np.where(exact, 0.0, bandwidth or _default_bandwidths(panel))
        rules = [
            f"'{name}' by a kernel of bandwidth {width:.4g}" if width else f"'{name}' exactly"
            for name, width in zip(names, self.bandwidth, strict=True)
        ]
        self.notes = (f"Matching: {listing(rules)}.",) if rules else ()

    def evaluate(self, coefficients: Floats) -> Evaluation:
        spells, weights = self.spells, self.spells.weights
        data = (spells.panel.outcome, self.lagged, self.regressors, self.matched, self.bandwidth)
        llf, scores, information = _sum_over_pairs(*spells.runs, weights, *data, coefficients)
        return Evaluation(llf, weights @ scores, information, scores)

    def contributions(self, terms: Floats) -> Floats:
        return terms


def _default_bandwidths(panel: Panel) -> Floats:
    """The thesis' rule, scaled by each regressor's standard deviation within units."""
    runs, weights = panel.runs(), panel.frequencies()
    regressors = panel.regressors[:, :-1]
    deviation = regressors - runs.spread(runs.sum(regressors) / runs.length[:, None])
    units = weights[runs.first].sum()
    spread = np.sqrt(weights @ deviation**2 / (weights.sum() - units))
    return np.asarray(_BANDWIDTH_PER_SD * spread * units**-0.2)


@kernel
def _sum_over_pairs(
    first: Ints,
    length: Ints,
    weights: Floats,
    outcome: Floats,
    lagged: Floats,
    regressors: Floats,
    matched: Floats,
    bandwidth: Floats,
    coefficients: Floats,
) -> tuple[float, Floats, Floats]:
    """The objective, each spell's score, and the information. No pair is stored."""
    columns = len(coefficients)
    llf, scores = 0.0, np.zeros((len(first), columns))
    information, difference = np.zeros((columns, columns)), np.empty(columns)
    for spell in range(len(first)):
        last = first[spell] + length[spell] - 1
        for t in range(first[spell], last):
            for s in range(t + 1, last):
                if outcome[t] == outcome[s]:
                    continue
                closeness = _closeness(matched, t + 1, s + 1, bandwidth)
                if closeness == 0.0:
                    continue
                for j in range(columns - 1):
                    difference[j] = regressors[t, j] - regressors[s, j]
                difference[-1] = lagged[t] - outcome[s + 1]
                if s > t + 1:
                    difference[-1] += outcome[t + 1] - outcome[s - 1]
                eta = 0.0
                for j in range(columns):
                    eta += difference[j] * coefficients[j]
                value, slope, curvature = log_probability(LOGIT, outcome[t], eta)
                weight = weights[spell] * closeness
                llf += weight * value
                for j in range(columns):
                    scores[spell, j] += closeness * slope * difference[j]
                    for k in range(columns):
                        information[j, k] += weight * curvature * difference[j] * difference[k]
    return llf, scores, information


@kernel
def _closeness(matched: Floats, one: int, other: int, bandwidth: Floats) -> float:
    """A product of standard normal densities, or zero if a discrete regressor differs."""
    exponent = 0.0
    for j in range(len(bandwidth)):
        gap = matched[one, j] - matched[other, j]
        if bandwidth[j] > 0.0:
            exponent += (gap / bandwidth[j]) ** 2 + math.log(2.0 * math.pi)
        elif gap != 0.0:
            return 0.0
    return math.exp(-0.5 * exponent)
