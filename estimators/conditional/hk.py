"""The estimator of Honore and Kyriazidou (2000); without regressors, Chamberlain's.

Swapping the outcomes of two periods t < s with y_t + y_s = 1 changes a sequence's probability by a
factor free of the unit effect, provided that x_{t+1} = x_{s+1}. The objective is a logit over all
such pairs, weighted by how nearly that holds.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..data.panel import Panel
from ..data.spells import Spells, find_spells
from ..densities import CURVATURE, ONE_TRIAL, SLOPE, row_terms
from ..errors import InputError, listing, unknown
from ..estimate import Estimate
from ..families import LOGIT
from ..leverage import WorkingModel
from ..numerics.jit import inlined, routine
from ..numerics.likelihood import Solution, solve
from ..numerics.moments import combine, cross_products
from ..numerics.newton import Evaluation
from . import statistics
from .fitting import one_step_covariance, report
from .likelihoods import ConditionalLogit, SpellLikelihood

_MOST_DISCRETE_VALUES = 10
_MOST_NUMBERS = 2**22  # in one batch of pairs
_LOG_2_PI, _UNDERFLOW = math.log(2 * math.pi), -745.0
# The thesis' bandwidth is 8 n^(-1/5) for a regressor whose standard deviation is pi / sqrt(3).
_BANDWIDTH_PER_SD = 8 / (math.pi / math.sqrt(3))


def fit_hk(panel: Panel, bandwidth: float | None, discrete: tuple[str, ...] | None) -> Estimate:
    known = dict.fromkeys(_term_of(name) for name in panel.names[:-1])
    for name in discrete or ():
        if name not in known and name not in panel.names[:-1]:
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
    estimate = report(spells, solution, one_step_covariance(spells, solution, robust=True))
    notes = (*estimate.notes, *likelihood.notes)
    return replace(estimate, notes=notes, dropped={**dropped, **estimate.dropped})


def _is_named(name: str, given: tuple[str, ...], names: tuple[str, ...]) -> bool:
    """By itself, or as a level of a factor, which has no column under its bare name."""
    return name in given or (_term_of(name) in given and _term_of(name) not in names)


def _term_of(name: str) -> str:
    """A regressor's name without the levels of its factors."""
    return re.sub(r"\[[^]]*\]", "", name)


class _Batch(NamedTuple):
    """Pairs of periods, as rows of a weighted logit."""

    spell: Ints
    outcome: Floats  # of the earlier period
    closeness: Floats
    difference: Floats  # (pair, column)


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
            exact = np.array([_has_few_values(column) for column in self.matched.T], np.bool_)
        else:
            exact = np.array([_is_named(name, discrete, names) for name in names], dtype=np.bool_)
        self.bandwidth = np.where(exact, 0.0, bandwidth or _default_bandwidths(panel))
        rules = [
            f"'{name}' by a kernel of bandwidth {width:.4g}" if width else f"'{name}' exactly"
            for name, width in zip(names, self.bandwidth, strict=True)
        ]
        self.notes = (f"Matching: {listing(rules)}.",) if rules else ()
        self._weights = spells.weights
        first_batch, finished = self._list(0)
        self._kept = [first_batch] if finished >= len(panel.outcome) else None

    def evaluate(self, coefficients: Floats) -> Evaluation:
        llf, score, information = 0.0, np.zeros(len(self.names)), np.zeros((len(self.names),) * 2)
        for pairs in self._batches():
            value, slope, curvature, _ = _logit(pairs, coefficients)
            weights = pairs.closeness * self._weights.take(pairs.spell)
            sums = cross_products(pairs.difference, weights, slope, curvature)
            llf, score, information = llf + weights @ value, score + sums[0], information + sums[1]
        return Evaluation(float(llf), score, information, coefficients)

    def contributions(self, terms: Floats) -> Floats:
        scores = np.zeros((len(self._weights), len(self.names)))
        for pairs in self._batches():
            pull = pairs.closeness * _logit(pairs, terms)[SLOPE]
            for j, column in enumerate(pairs.difference.T):
                scores[:, j] += np.bincount(pairs.spell, pull * column, len(scores))
        return scores

    def working_model(self, solution: Solution) -> WorkingModel:
        """The pairs themselves, unless they are too many to hold."""
        if self._kept is None:
            return super().working_model(solution)
        pairs = self._kept[0]
        closeness = pairs.closeness / pairs.closeness.max()
        curvature = closeness * _logit(pairs, solution.working)[CURVATURE]
        regressors = pairs.difference.take(solution.kept, 1)
        return WorkingModel(solution.names, solution.unscale, regressors, curvature, pairs.spell)

    def _batches(self) -> Iterator[_Batch]:
        """Pairs grow with the square of a spell's length, so more than one batch is not kept."""
        yield from self._kept or ()
        row = 0
        while self._kept is None and row < len(self.lagged):
            pairs, row = self._list(row)
            yield pairs

    def _list(self, row: int) -> tuple[_Batch, int]:
        """The pairs whose earlier period is ``row`` or later, and the row at which room ran out."""
        length = self.spells.runs.length
        size = min(int(length @ length) // 2, _MOST_NUMBERS // len(self.names)) + length.max()
        difference = np.empty((size, len(self.names)))
        room = _Batch(np.empty(size, np.int64), np.empty(size), np.empty(size), difference)
        data = (self.spells.panel.outcome, self.lagged, self.regressors, self.matched)
        used, row = _list_pairs(*self.spells.runs, *data, self.bandwidth, row, room)
        pairs = _Batch._make(array[:used] for array in room)
        np.exp(pairs.closeness, out=pairs.closeness)
        return pairs, row


def _logit(pairs: _Batch, coefficients: Floats) -> Floats:
    return row_terms(LOGIT, pairs.outcome, ONE_TRIAL, combine(pairs.difference, coefficients))


def _has_few_values(column: Floats) -> bool:
    """The first rows settle it for most continuous regressors."""
    return all(len(np.unique(part)) <= _MOST_DISCRETE_VALUES for part in (column[:64], column))


def _default_bandwidths(panel: Panel) -> Floats:
    """The thesis' rule, scaled by each regressor's standard deviation within units.

    Under sampling weights the number of units is Kish's effective one.
    """
    runs, weights = panel.runs(), panel.frequencies()
    regressors = panel.regressors[:, :-1]
    deviation = regressors - runs.spread(runs.sum(regressors) / runs.length[:, None])
    own = weights[runs.first]
    spread = np.sqrt(weights @ deviation**2 / (weights.sum() - own.sum()))
    units = own.sum() ** 2 / (own @ own) if panel.sampling else own.sum()
    return np.asarray(_BANDWIDTH_PER_SD * spread * units**-0.2)


@routine
def _list_pairs(
    first: Ints,
    length: Ints,
    outcome: Floats,
    lagged: Floats,
    regressors: Floats,
    matched: Floats,
    bandwidth: Floats,
    from_row: int,
    pairs: _Batch,
) -> tuple[int, int]:
    """Fill ``pairs``, with the log of their closeness. Returns their number and the next row."""
    used, lag = 0, regressors.shape[1] - 1
    for spell in range(len(first)):
        last = first[spell] + length[spell] - 1
        for t in range(max(first[spell], from_row), last):
            if used + last - t > len(pairs.spell):
                return used, t
            for s in range(t + 1, last):
                closeness = _log_closeness(matched, t + 1, s + 1, bandwidth)
                for j in range(lag):
                    pairs.difference[used, j] = regressors[t, j] - regressors[s, j]
                between = outcome[t + 1] - outcome[s - 1] if s > t + 1 else 0.0
                pairs.difference[used, lag] = lagged[t] - outcome[s + 1] + between
                pairs.spell[used], pairs.outcome[used] = spell, outcome[t]
                pairs.closeness[used] = closeness
                # Writing every pair and keeping some avoids a branch that cannot be predicted.
                used += (outcome[t] != outcome[s]) & (closeness > _UNDERFLOW)
    return used, len(outcome)


@inlined
def _log_closeness(matched: Floats, one: int, other: int, bandwidth: Floats) -> float:
    """Of a product of standard normal densities, which is zero if a discrete regressor differs."""
    exponent = 0.0
    for j in range(len(bandwidth)):
        gap = matched[one, j] - matched[other, j]
        if bandwidth[j] > 0.0:
            exponent += (gap / bandwidth[j]) * (gap / bandwidth[j]) + _LOG_2_PI
        elif gap != 0.0:
            return -math.inf
    return -0.5 * exponent
