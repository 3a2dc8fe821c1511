"""The conditional methods that take one step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Ints
from ..covariance import group_runs, model_based, sandwich
from ..data.panel import Panel
from ..data.spells import Spells, find_spells
from ..estimate import Covariance, Estimate, HypothesisTest
from ..leverage import WorkingModel
from ..numerics.likelihood import Solution, indicators_first, solve
from . import statistics
from .likelihoods import ConditionalLogit, ConditionalPoisson, SpellLikelihood
from .statistics import Statistic

_LAG_AS_EXOGENOUS = (
    "Method 'cml' treats the lagged outcome as exogenous, which biases its coefficient downwards "
    "in short panels. Method 'pcml' fits the dynamic logit."
)


def fit_static(panel: Panel, family: str, robust: bool) -> Estimate:
    """A gap in time starts a new spell only if the formula has a lagged outcome."""
    spells = find_spells(panel, split_at_gaps=panel.dynamic, binary=family == "logit")
    likelihood = ConditionalLogit if family == "logit" else ConditionalPoisson
    estimate = _fit(spells, solve(likelihood(spells, statistics.static(spells))), robust)
    if panel.dynamic:
        return replace(estimate, notes=(*estimate.notes, _LAG_AS_EXOGENOUS))
    return estimate


def fit_quadratic(panel: Panel, statistic: Callable[[Spells], Statistic], robust: bool) -> Estimate:
    spells = find_spells(panel, split_at_gaps=True)
    return _fit(spells, solve(ConditionalLogit(spells, statistic(spells))), robust)


def fit_equal_pairs(panel: Panel, robust: bool) -> Estimate:
    """Without state dependence this model is the static logit, so its z test is valid."""
    estimate = fit_quadratic(panel, statistics.equal_pairs, robust)
    if estimate.names[-1] != panel.names[-1]:
        return estimate
    test = HypothesisTest.wald("no state dependence", estimate.params[-1], estimate.se[-1])
    return replace(estimate, tests={"state-dependence": test})


def fit_extended(panel: Panel, robust: bool) -> Estimate:
    spells = find_spells(panel, split_at_gaps=True)
    estimate = _fit(spells, solve(_Extended(spells)), robust)
    # Period dummies always duplicate some last-period terms, and nobody asked for those by name.
    dropped = {name: reason for name, reason in estimate.dropped.items() if name in panel.names}
    return replace(estimate, dropped=dropped)


class _Extended(ConditionalLogit):
    """Model (1.18), in which a regressor that is dropped takes its last-period slope with it."""

    def __init__(self, spells: Spells) -> None:
        names = spells.panel.names
        statistic = statistics.extended(spells)
        basic = ConditionalLogit(spells, statistics.consecutive_ones(spells))
        kept, _ = basic.identify(basic.evaluate(basic.start()).information)
        slopes = statistic.regressors[:, len(names) + 1 :]
        slopes[:, np.setdiff1d(np.arange(len(names) - 1), kept)] = 0.0
        # Centring keeps the slope of a regressor like `year` apart from the last intercept.
        last = spells.runs.first + spells.runs.length - 1
        origin = slopes[last[0]] + (slopes[last] - slopes[last[0]]).mean(axis=0)
        slopes[last] -= origin
        super().__init__(spells, statistic)
        self.unscale[len(names), len(names) + 1 :] = -origin / self.scale[len(names) + 1 :]

    def precedence(self) -> Ints:
        main = len(self.spells.panel.names)
        first = indicators_first(self.statistic.regressors[:, :main])
        return np.concatenate([first, np.arange(main, len(self.names))])


def _fit(spells: Spells, solution: Solution, robust: bool) -> Estimate:
    return report(spells, solution, one_step_covariance(spells, solution, robust))


def one_step_covariance(spells: Spells, solution: Solution, robust: bool) -> Covariance:
    if robust:
        grouping, model = group_runs(spells.panel, spells.runs), working_model(solution)
        return sandwich(solution.inverse_information, solution.scores(), grouping, model)
    return model_based(solution.inverse_information)


def working_model(solution: Solution) -> WorkingModel:
    assert isinstance(solution.likelihood, SpellLikelihood)
    return solution.likelihood.working_model(solution)


def report(spells: Spells, solution: Solution, covariance: Covariance) -> Estimate:
    return Estimate.from_solution(solution, covariance, spells.nobs, spells.units, spells.notes())
