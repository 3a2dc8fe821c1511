"""Subtracting an estimate of the bias: equation (1.7) of the thesis."""

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..estimate import Estimate
from ..numerics.equations import solve_equations
from .bias import choose_bandwidth, expected_bias, observed_bias
from .maximum import caution_if_short, maximize_profile


def fit_analytical(
    panel: Panel,
    family: str,
    two_way: bool,
    robust: bool,
    form: str,
    bandwidth: int | None,
    iterated: bool,
) -> Estimate:
    fit = maximize_profile(panel, family, two_way)
    lags = choose_bandwidth(fit.profile, bandwidth)
    if not fit.converged:
        return fit.uncorrected(robust)
    moments = expected_bias if form == "fernandez-val" else observed_bias
    note = f"Correction: {form}{', iterated' * iterated}, with bandwidth {lags}."

    def bias(slopes: Floats) -> Floats:
        score_bias, information = moments(fit.profile, fit.at(slopes).evaluation.terms, lags)
        return np.asarray(np.linalg.solve(information, score_bias))

    slopes = fit.slopes - bias(fit.slopes)
    if not iterated:
        estimate = fit.corrected(slopes, robust, note)
        return estimate if family == "poisson" else caution_if_short(estimate, 4, "this one step")

    # The limit of the iteration solves slopes + bias(slopes) = the uncorrected slopes.
    metric = moments(fit.profile, fit.solution.maximum.evaluation.terms, lags)[1]
    root = solve_equations(lambda at: metric @ (fit.slopes - at - bias(at)), slopes, metric)
    estimate = fit.corrected(root.point, robust, note)
    if root.status.converged:
        return estimate
    return estimate.failing(root.status, "The iterated correction found no fixed point.")
