"""Pooled maximum likelihood and least squares."""

import math
from dataclasses import replace

from ..covariance import group_rows, model_based, sandwich
from ..data.panel import Panel
from ..errors import InputError, counted
from ..estimate import Covariance, Estimate
from ..families import FAMILY_CODES
from ..numerics.likelihood import Solution, solve
from .likelihoods import GeneralizedLinear, LeastSquares, RowLikelihood, standardize_outcome


def fit_glm(panel: Panel, family: str, robust: bool) -> Estimate:
    likelihood = GeneralizedLinear(panel, FAMILY_CODES[family])
    solution = solve(likelihood)
    if robust:
        return _report(panel, solution, _robust(likelihood, solution))
    return _report(panel, solution, model_based(solution.inverse_information))


def fit_linear(panel: Panel, robust: bool) -> Estimate:
    standardized, level, scale = standardize_outcome(panel)
    likelihood = LeastSquares(standardized)
    likelihood.unscale *= scale
    solution = solve(likelihood)
    size, squares = float(likelihood.weights.sum()), -2 * solution.maximum.evaluation.llf
    freedom = size - len(solution.kept)
    if freedom <= 0:
        raise InputError(
            f"Least squares needs more observations than its "
            f"{counted(len(solution.kept), 'coefficient')}, but has {size:g}."
        )
    classical = Covariance(
        solution.inverse_information * squares / freedom, "model-based (constant variance)"
    )
    estimate = _report(panel, solution, _robust(likelihood, solution) if robust else classical)
    estimate.params[:1] += level
    return replace(estimate, llf=normal_llf(squares * scale**2, size))


def normal_llf(squares: float, size: float) -> float:
    """The normal log-likelihood at the variance that maximises it."""
    return -0.5 * size * (math.log(2 * math.pi * squares / size) + 1) if squares else math.inf


def _robust(likelihood: RowLikelihood, solution: Solution) -> Covariance:
    grouping, model = group_rows(likelihood.panel), likelihood.working_model(solution)
    return sandwich(solution.inverse_information, solution.scores(), grouping, model)


def _report(panel: Panel, solution: Solution, covariance: Covariance) -> Estimate:
    units = None if panel.unit is None else len(panel.runs().first)
    return Estimate.from_solution(solution, covariance, len(panel.outcome), units)
