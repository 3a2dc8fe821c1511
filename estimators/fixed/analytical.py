"""Subtracting an estimate of the bias: equation (1.7) of the thesis."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..estimate import Estimate
from ..numerics.equations import solve_equations
from .bias import choose_bandwidth, expected_bias, observed_bias
from .maximum import maximize_profile

_OVERSHOOT = (
    "The estimated bias changes by more than half over the correction, so one step overshoots, and "
    "can be more biased than no correction. Use iterated=True, or method 'mpl'."
)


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

    metric, first = (
        fit.solution.maximum.evaluation.information[: len(fit.slopes), : len(fit.slopes)],
        bias(fit.slopes),
    )
    slopes = fit.slopes - first
    if not iterated:
        estimate, drift = fit.corrected(slopes, robust, note), bias(slopes) - first
        # The step is sound if the bias is much the same at both its ends, or too small to matter.
        if drift @ metric @ drift > max(float(first @ metric @ first) / 4, 1.0):
            return replace(estimate, cautions=(*estimate.cautions, _OVERSHOOT))
        return estimate

    # The limit of the iteration solves slopes + bias(slopes) = the uncorrected slopes.
    root = solve_equations(lambda at: metric @ (fit.slopes - at - bias(at)), slopes, metric)
    estimate = fit.corrected(root.point, robust, note)
    if root.status.converged:
        return estimate
    return estimate.failing(root.status, "The iterated correction found no fixed point.")
