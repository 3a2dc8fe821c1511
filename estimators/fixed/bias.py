"""The leading bias that estimated effects leave in a sum over rows.

Each effect's estimation error has a mean and a variance of order 1/T. A second-order expansion
turns them into the bias of the score (Hahn and Newey 2004, Fernandez-Val 2009, Fernandez-Val and
Weidner 2016) and of average partial effects.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..densities import CURVATURE, SLOPE, VALUE, outcome_terms
from ..errors import InputError
from ..families import POISSON
from ..numerics.jit import kernel, routine
from ..numerics.lanes import LANES, if_greater
from ..numerics.memory import load_first, store_first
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
    loading -= unequal_pull(profile, rows, information)
    weighted = residuals.T * profile.effects.weights
    return weighted @ loading, (weighted * information) @ residuals


def observed_bias(profile: Profile, rows: Rows, bandwidth: int) -> tuple[Floats, Floats]:
    """The same from sample moments, after Hahn and Newey. It does not lean on the model."""
    effects, slope, curvature, third = profile.effects, rows.slope, rows.curvature, rows.third
    residuals = effects.residuals(curvature, profile.regressors)
    earlier = feedback(profile, rows, curvature, bandwidth)
    share = _inverse(effects.runs.spread(effects.runs.sum(curvature)))
    error = slope * share + earlier  # this row's and earlier rows' part in the effect's error
    variance = effects.runs.spread(effects.runs.sum(slope * share * (error + earlier)))
    if effects.periods:
        pull, spread = _time_errors(profile, curvature, slope**2)
        error += slope * pull
        variance += spread
    weighted = residuals.T * effects.weights
    loading = -curvature * error - 0.5 * third * variance
    return weighted @ loading, (weighted * curvature) @ residuals


def error_variance(profile: Profile, information: Floats) -> Floats:
    """For each row, the variance of its estimated effects."""
    effects = profile.effects
    variance: Floats = effects.runs.spread(_inverse(effects.runs.sum(information)))
    if effects.periods:
        variance += _time_errors(profile, information, information)[1]
    return variance


def unequal_pull(profile: Profile, rows: Rows, information: Floats) -> Floats | float:
    """What sampling weights take off each row's score, beyond the term in ``error_variance``.

    That term relies on a row's pull on its time effect being equal to the effect's variance. Where
    the two differ, their gap meets the covariance of the row's score with its curvature.
    """
    if not (profile.panel.sampling and profile.effects.periods) or profile.family == POISSON:
        return 0.0
    _, derivative, skew = expected_terms(outcome_terms(profile.family, rows.linear_predictor))
    pull, variance = _time_errors(profile, information, information)
    return np.asarray((skew - derivative) * (pull - variance))


def _time_errors(profile: Profile, information: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """For each row, how far its score moves its time effect, and that effect's variance.

    ``noise`` is the variance of each row's score. A frequency stands for independent copies of a
    row, whereas a sampling weight magnifies the one row, noise and all.
    """
    effects = profile.effects
    gain = effects.weights if profile.panel.sampling else 1.0
    sums = effects.by_period(np.column_stack([information, gain * noise]))[effects.period]
    inverse = _inverse(sums[:, 0])
    return gain * inverse, sums[:, 1] * inverse * inverse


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


def expected_moments(family: int, predictor: Floats) -> tuple[Floats, Floats]:
    """Each row's expected information, and its H f'."""
    if family == POISSON:
        return (mean := np.exp(predictor)), mean
    information, _, skew = expected_terms(outcome_terms(family, predictor))
    return information, skew


def expected_terms(table: Floats) -> Floats:
    """From ``outcome_terms``, the expected curvature w, its derivative, and E[v^3 - v w].

    The last is Fernandez-Val's H f'.
    """
    expected = np.zeros(table.shape[1:])
    _expect(table.reshape(2, 3, -1), expected.reshape(3, -1))
    return expected


@routine
def _expect(table: Floats, expected: Floats) -> None:
    for y in range(2):
        for row in range(0, table.shape[2], LANES):
            count = table.shape[2] - row
            chance = load_first(table, (y, VALUE, row), count)
            slope = if_greater(chance, 0.0, load_first(table, (y, SLOPE, row), count), 0.0)
            curved = chance * load_first(table, (y, CURVATURE, row), count)
            cube, cross = chance * slope * slope * slope, slope * curved
            terms = (curved, cube - 2.0 * cross, cube - cross)
            for k in range(3):
                before = load_first(expected, (k, row), count)
                store_first(expected, (k, row), count, before + terms[k])
