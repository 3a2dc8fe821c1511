"""Pseudo conditional maximum likelihood (Bartolucci and Nigro 2012; equation 1.20 of the thesis).

Step one fits a static conditional logit to all rows, the initial ones included, and then each
spell's intercept. Step two is a quadratic exponential model that uses the static probabilities.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..covariance import Grouping, sandwich
from ..data.panel import Panel
from ..estimate import Covariance, Estimate
from ..numerics.likelihood import Solution, solve
from . import statistics
from .fitting import one_step_covariance, report
from .intercepts import static_probabilities
from .likelihoods import ConditionalLogit
from .spells import Spells, find_spells


@dataclass(frozen=True)
class FirstStep:
    """The static fit. Arrays have a row for each row of the dynamic panel."""

    spells: Spells
    solution: Solution | None  # None if the static model has no coefficient
    probability: Floats
    gradient: Floats  # of the probability in the working coefficients, intercepts following


def fit_pcml(panel: Panel, vcov: str) -> Estimate:
    spells = find_spells(panel, split_at_gaps=True)
    first = fit_first_step(panel)
    likelihood = ConditionalLogit(spells, statistics.pseudo(spells, first.probability))
    solution = solve(likelihood, _start(likelihood, first))
    if vcov == "two-step":
        covariance = _two_step_covariance(likelihood, solution, first)
    else:
        covariance = one_step_covariance(spells, solution, vcov == "robust")
        ignoring = f"{covariance.description}, ignoring the first step"
        covariance = replace(covariance, description=ignoring)
    estimate = report(spells, solution, covariance)
    if first.solution is None or first.solution.maximum.status.converged:
        return estimate
    return replace(
        estimate,
        status=first.solution.maximum.status,
        message=f"The static first step failed. {first.solution.explain()}",
        covariance=replace(estimate.covariance, matrix=estimate.covariance.matrix * np.nan),
    )


def fit_first_step(panel: Panel) -> FirstStep:
    static = panel.static
    assert static is not None
    spells = find_spells(static, split_at_gaps=True)
    likelihood = ConditionalLogit(spells, statistics.static(spells))
    solution = solve(likelihood) if likelihood.regressors.any() else None
    kept = np.arange(0) if solution is None else solution.kept
    coefficients = np.zeros(0) if solution is None else solution.maximum.coefficients
    regressors = np.ascontiguousarray(likelihood.regressors[:, kept])
    probability, gradient = static_probabilities(
        *spells.runs, spells.total, regressors, regressors @ coefficients
    )
    rows = _positions(panel, static)
    return FirstStep(spells, solution, probability[rows], gradient[rows])


def _positions(panel: Panel, static: Panel) -> Ints:
    """Where the dynamic panel's rows are in the static one.

    A static spell holds one dynamic spell, which lacks at most its first row.
    """
    assert panel.unit is not None and panel.period is not None
    assert static.unit is not None and static.period is not None
    span = int(static.period.max()) + 1
    runs = panel.runs(split_at_gaps=True)
    wanted = panel.unit[runs.first] * span + panel.period[runs.first]
    return runs._replace(first=np.searchsorted(static.unit * span + static.period, wanted)).rows()


def _start(likelihood: ConditionalLogit, first: FirstStep) -> Floats | None:
    """The static estimates and no state dependence."""
    if first.solution is None or not first.solution.maximum.status.converged:
        return None
    static = dict(zip(first.solution.names, first.solution.params, strict=True))
    return np.asarray(likelihood.scale * [static.get(name, 0.0) for name in likelihood.names])


def _two_step_covariance(
    likelihood: ConditionalLogit, solution: Solution, first: FirstStep
) -> Covariance:
    """The sandwich of both steps' estimating equations, stacked.

    The first step moves the state-dependence column along d = -d(next probability). With d as
    extra regressors at coefficient zero, the recursion gives their score s_d and their covariance
    I_d with the statistic, and the score's derivative is e_lag s_d' - gamma I_d.
    """
    spells, kept, lag = likelihood.spells, solution.kept, likelihood.statistic.pair_column
    scores, grouping = solution.scores(), spells.grouping()
    if first.solution is not None:
        moved = -statistics.next_period(spells, first.gradient) / likelihood.scale[lag]
        wide = likelihood.evaluate_with(solution.working, moved)
        size = len(likelihood.names)
        derivative = -solution.working[lag] * wide.information[:size, size:]
        derivative[lag] += wide.score[size:]
        carried = derivative[kept] @ first.solution.inverse_information
        scores = np.vstack([scores, first.solution.scores() @ carried.T])
        grouping = _joined(grouping, first.spells.grouping())
    return sandwich(solution.inverse_information, scores, grouping, "two-step")


def _joined(one: Grouping, other: Grouping) -> Grouping:
    joined = one._replace(group=np.concatenate([one.group, other.group]))
    if one.weights is None or other.weights is None:
        return joined
    return joined._replace(weights=np.concatenate([one.weights, other.weights]))
