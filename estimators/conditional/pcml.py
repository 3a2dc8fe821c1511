"""Pseudo conditional maximum likelihood (Bartolucci and Nigro 2012; equation 1.20 of the thesis).

Step one fits a static conditional logit to all rows, the initial ones included, and then each
spell's intercept. Step two is a quadratic exponential model that uses the static probabilities.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..covariance import Grouping, group_runs, stacked_sandwich
from ..data.panel import Panel
from ..data.spells import Spells, find_spells
from ..estimate import Covariance, Estimate
from ..numerics.likelihood import Solution, solve
from . import statistics
from .fitting import one_step_covariance, report
from .likelihoods import ConditionalLogit
from .static_step import StaticFit, fit_static_step


@dataclass(frozen=True)
class PseudoFit:
    """Both steps."""

    spells: Spells
    likelihood: ConditionalLogit
    solution: Solution
    first: StaticFit
    rows: Ints  # where the dynamic panel's rows are in the static one

    def score_derivative(self, directions: Floats) -> Floats:
        """The second step's score, differentiated along changes in the static predictor."""
        first, lag = self.first, self.likelihood.statistic.pair_column
        moved = first.follow(directions)  # as large as the regressors, so no step is kept
        moved *= first.variance[:, None]
        moved = moved.take(self.rows, axis=0)
        moved = statistics.next_period(self.spells, moved)
        moved /= -self.likelihood.scale[lag]
        widened = self.likelihood.evaluate_with(self.solution.working, moved)
        return self.solution.score_derivative(widened, lag)

    def steps(self) -> list[tuple[Floats, Grouping]]:
        """Each step's terms, as they act on the second step's score."""
        own = (self.solution.scores(), group_runs(self.spells.panel, self.spells.runs))
        if self.first.solution is None:
            return [own]
        return [own, self.first.carried(self.score_derivative(self.first.regressors))]

    def report(self, covariance: Covariance) -> Estimate:
        estimate, static = report(self.spells, self.solution, covariance), self.first.solution
        if static is None or self.first.converged:
            return estimate
        message = f"The static first step failed. {static.explain()}"
        return estimate.failing(static.maximum.status, message)


def fit_pcml(panel: Panel, vcov: str) -> Estimate:
    fit = fit_both_steps(panel)
    if vcov == "two-step":
        model = fit.likelihood.working_model(fit.solution)
        return fit.report(stacked_sandwich(fit.solution.inverse_information, fit.steps(), model))
    return fit.report(ignoring_first_step(fit.spells, fit.solution, vcov))


def ignoring_first_step(spells: Spells, solution: Solution, vcov: str) -> Covariance:
    covariance = one_step_covariance(spells, solution, vcov == "robust")
    return replace(covariance, description=f"{covariance.description}, ignoring the first step")


def fit_both_steps(panel: Panel) -> PseudoFit:
    assert panel.static is not None
    spells = find_spells(panel, split_at_gaps=True)
    first, rows = (
        fit_static_step(panel.static, split_at_gaps=True),
        panel.positions_in(panel.static),
    )
    statistic = statistics.pseudo(spells, first.probability(rows))
    likelihood = ConditionalLogit(spells, statistic)
    return PseudoFit(spells, likelihood, solve(likelihood, _start(likelihood, first)), first, rows)


def _start(likelihood: ConditionalLogit, first: StaticFit) -> Floats | None:
    """The static estimates and no state dependence."""
    if first.solution is None or not first.converged:
        return None
    static = dict(zip(first.solution.names, first.solution.params, strict=True))
    return np.asarray(likelihood.scale * [static.get(name, 0.0) for name in likelihood.names])
