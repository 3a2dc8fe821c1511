"""The leading bias that estimated effects leave in a sum over rows.

Each effect's estimation error has a mean and a variance of order 1/T. A second-order expansion
turns them into the bias of the score (Hahn and Newey 2004, Fernandez-Val 2009, Fernandez-Val and
Weidner 2016) and of average partial effects.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..families import curvature_slope, expected_terms
from ..numerics.jit import kernel
from .profile import Profile, Rows


def choose_bandwidth(profile: Profile, bandwidth: int | None) -> int:
    """How many periods back a shock is allowed to move the regressors."""
    if bandwidth is None:
        return int(profile.panel.dynamic)
    longest = int(profile.effects.runs.length.max())
    if bandwidth >= longest - 1 and bandwidth > 0:
        raise InputError(
            f"bandwidth={bandwidth} needs a unit with at least {bandwidth + 2} periods; the "
            f"longest informative one has {longest}."
        )
    return bandwidth


def expected_bias(profile: Profile, rows: Rows, bandwidth: int) -> tuple[Floats, Floats]:
    """Fernandez-Val's bias of the score, and the expected information, in working slopes."""
    information, skew = expected_moments(profile.family, rows.linear_predictor)
    residuals = profile.effects.residuals(information, profile.regressors)
    loading = -0.5 * skew * error_variance(profile, information)
    loading -= information * feedback(profile, rows, information, bandwidth)
    weighted = residuals.T * profile.effects.weights
    return weighted @ loading, (weighted * information) @ residuals


def observed_bias(profile: Profile, rows: Rows, bandwidth: int) -> tuple[Floats, Floats]:
    """The same from sample moments, after Hahn and Newey. It does not lean on the model."""
    effects, predictor = profile.effects, rows.linear_predictor
    slope, curvature = rows.slope, rows.curvature
    third = curvature_slopes(profile.family, profile.panel.outcome, predictor, slope, curvature)
    residuals = effects.residuals(curvature, profile.regressors)
    earlier = feedback(profile, rows, curvature, bandwidth)
    share = _inverse(effects.runs.spread(effects.runs.sum(curvature)))
    error = slope * share + earlier  # this row's and earlier rows' part in the effect's error
    variance = effects.runs.spread(effects.runs.sum(slope * share * (error + earlier)))
    if effects.periods:
        sums = effects.by_period(np.column_stack([curvature, slope**2]))[effects.period]
        error += slope * _inverse(sums[:, 0])
        variance += sums[:, 1] * _inverse(sums[:, 0]) ** 2
    weighted = residuals.T * effects.weights
    loading = -curvature * error - 0.5 * third * variance
    return weighted @ loading, (weighted * curvature) @ residuals


def error_variance(profile: Profile, information: Floats) -> Floats:
    """For each row, the variance of its estimated effects."""
    effects = profile.effects
    variance = _inverse(effects.runs.spread(effects.runs.sum(information)))
    if effects.periods:
        variance += _inverse(effects.by_period(information.reshape(-1, 1))[effects.period, 0])
    return variance


def feedback(profile: Profile, rows: Rows, information: Floats, bandwidth: int) -> Floats:
    """For each row, the part of its unit effect's error that stems from the periods just before."""
    if bandwidth == 0:
        return np.zeros(len(information))
    runs = profile.effects.runs
    assert profile.panel.period is not None
    earlier = _earlier_scores(*runs, profile.panel.period, rows.slope, bandwidth)
    return earlier * _inverse(runs.spread(runs.sum(information)))


def _inverse(values: Floats) -> Floats:
    """Zero for a unit whose rows are all predicted with certainty, to the last bit."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 1e-150)


@kernel
def _earlier_scores(
    first: Ints, length: Ints, period: Ints, slope: Floats, bandwidth: int
) -> Floats:
    """The scores of up to ``bandwidth`` periods before, scaled by T / (T - lag) for lost pairs."""
    earlier = np.zeros(len(slope))
    for run in range(len(first)):
        for row in range(first[run], first[run] + length[run]):
            for before in range(max(first[run], row - bandwidth), row):
                lag = period[row] - period[before]
                if lag <= bandwidth and lag < length[run]:
                    earlier[row] += slope[before] * length[run] / (length[run] - lag)
    return earlier


@kernel
def expected_moments(family: int, predictor: Floats) -> tuple[Floats, Floats]:
    """Each row's expected information, and its H f'."""
    information, skew = np.empty(len(predictor)), np.empty(len(predictor))
    for row in range(len(predictor)):
        information[row], _, skew[row] = expected_terms(family, predictor[row])
    return information, skew


@kernel
def curvature_slopes(
    family: int, outcome: Floats, predictor: Floats, slope: Floats, curvature: Floats
) -> Floats:
    third = np.empty(len(outcome))
    for row in range(len(outcome)):
        third[row] = curvature_slope(
            family, outcome[row], predictor[row], slope[row], curvature[row]
        )
    return third
