"""Every family's log-density and its derivatives in the linear predictor, eight rows at a time.

The predictor is the mean of a ``GAUSSIAN`` outcome of variance one, and the log of the variance
under ``VOLATILITY``. Constants are left to ``families.log_constants``.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from .arrays import Floats, batches
from .families import GAUSSIAN, LOGIT, POISSON, PROBIT
from .numerics.elementary import erfcx, exp, log, log1p_unit
from .numerics.jit import inlined, routine
from .numerics.lanes import LANES, Lanes, absolute, if_greater, larger, polynomial, smaller, splat
from .numerics.memory import load_first, store_first

VALUE, SLOPE, CURVATURE, THIRD = range(4)
"""The rows of a table of terms. In ``outcome_terms``, the probability stands for the value."""
ONE_TRIAL = np.empty(0)
"""In place of a column of ones."""
ORIGIN = cast(int, np.int64(0))
"""Where terms start. Given a literal zero, numba would compile ``fill_terms`` a second time."""

_ROOT_HALF, _NORMAL_PEAK = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)
# Far out, the inverse Mills ratio exceeds z by this series in 1 / z^2, over z.
_MILLS_SERIES, _FAR = (1.0, -2.0, 10.0, -74.0, 706.0, -8162.0), 30.0
# h / (e^h - 1) - 1 + h / 2 is h^2 times this series in h^2, of Bernoulli numbers.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_HAZARD_SERIES = tuple(b / math.factorial(2 * k) for k, b in enumerate(_BERNOULLI, start=1))
_LARGEST_HAZARD = 1e300  # finite, so that no failures times its log-probability is zero


class Terms(NamedTuple):
    value: Lanes
    slope: Lanes
    curvature: Lanes  # minus the second derivative
    third: Lanes  # the derivative of the curvature


Outcomes = tuple[Terms, Terms, Lanes, Lanes]
"""The terms of a zero and of a one, and their probabilities. Nothing cancels in either tail."""


@inlined
def lane_terms(family: int, outcome: Lanes, trials: Lanes, eta: Lanes) -> Terms:
    """For ``outcome`` successes in ``trials``, a count, or a normal variable."""
    if family == LOGIT:  # a branch of its own, in which the compiler merges the two outcomes
        return _weigh(_logit(eta), trials - outcome, outcome)
    if family < POISSON:
        both = _probit(eta) if family == PROBIT else _cloglog(eta)
        return _weigh(both, trials - outcome, outcome)
    if family == GAUSSIAN:
        return Terms(-0.5 * (outcome - eta) * (outcome - eta), outcome - eta, splat(1), splat(0))
    mean = exp(eta if family == POISSON else -eta)
    if family == POISSON:
        return Terms(outcome * eta - mean, outcome - mean, mean, mean)
    half_square = if_greater(absolute(outcome), 0.0, 0.5 * outcome * outcome * mean, 0.0)
    return Terms(-0.5 * eta - half_square, half_square - 0.5, half_square, -half_square)


@inlined
def chance(family: int, eta: Lanes) -> Lanes:
    """The probability of a one."""
    if family == LOGIT:
        return _logit(eta)[3]
    return _probit(eta)[3] if family == PROBIT else _cloglog(eta)[3]


@routine
def fill_terms(family: int, outcome: Floats, trials: Floats, terms: Floats, start: int) -> None:
    """Fill the columns of ``terms`` from ``start`` on, whose first row holds their predictors."""
    for row in range(0, len(outcome), LANES):
        count, at = len(outcome) - row, start + row
        tries = load_first(trials, row, count) if len(trials) else splat(1.0)
        eta = load_first(terms, (VALUE, at), count)
        found = lane_terms(family, load_first(outcome, row, count), tries, eta)
        store_first(terms, (VALUE, at), count, found.value)
        store_first(terms, (SLOPE, at), count, found.slope)
        store_first(terms, (CURVATURE, at), count, found.curvature)
        store_first(terms, (THIRD, at), count, found.third)


def row_terms(family: int, outcome: Floats, trials: Floats, predictor: Floats) -> Floats:
    """Each row's value, slope, curvature and third: (term, row)."""
    terms = np.empty((4, len(outcome)))
    terms[VALUE] = predictor
    fill_terms(family, outcome, trials, terms, 0)
    return terms


def outcome_terms(family: int, predictor: Floats) -> Floats:
    """The probability, slope and curvature of either binary outcome: (outcome, term, ...)."""
    table = np.empty((2, 3, predictor.size))
    _fill_outcomes(family, predictor.ravel(), table)
    return table.reshape(2, 3, *predictor.shape)


def outcome_term(family: int, predictor: Floats, term: int) -> Floats:
    """One of those terms, for a one, without holding the whole table."""
    found, flat = np.empty(predictor.size), predictor.ravel()
    for rows in batches(len(flat)):
        found[rows] = outcome_terms(family, flat[rows])[1, term]
    return found.reshape(predictor.shape)


@routine
def _fill_outcomes(family: int, predictor: Floats, table: Floats) -> None:
    for row in range(0, len(predictor), LANES):
        count = len(predictor) - row
        eta = load_first(predictor, row, count)
        if family == LOGIT:
            both = _logit(eta)
        else:
            both = _probit(eta) if family == PROBIT else _cloglog(eta)
        for y in range(2):
            terms = both[1] if y else both[0]
            store_first(table, (y, VALUE, row), count, both[3] if y else both[2])
            store_first(table, (y, SLOPE, row), count, terms.slope)
            store_first(table, (y, CURVATURE, row), count, terms.curvature)


@inlined
def _weigh(both: Outcomes, failures: Lanes, successes: Lanes) -> Terms:
    zero, one = both[0], both[1]
    return Terms(
        failures * zero.value + successes * one.value,
        failures * zero.slope + successes * one.slope,
        failures * zero.curvature + successes * one.curvature,
        failures * zero.third + successes * one.third,
    )


@inlined
def _logit(eta: Lanes) -> Outcomes:
    ratio = exp(-absolute(eta))
    greater, rest = 1.0 / (1.0 + ratio), log1p_unit(ratio)
    lesser = ratio * greater
    no, yes = if_greater(eta, 0.0, lesser, greater), if_greater(eta, 0.0, greater, lesser)
    curvature = lesser * greater
    zero = Terms(-larger(0.0, eta) - rest, -yes, curvature, curvature * (no - yes))
    return zero, Terms(smaller(0.0, eta) - rest, no, curvature, zero.third), no, yes


@inlined
def _probit(eta: Lanes) -> Outcomes:
    z = absolute(eta)
    scaled, bell = 0.5 * erfcx(_ROOT_HALF * z), exp(-0.5 * z * z)
    tail = scaled * bell
    inverse, mills = 1.0 / (1.0 - tail), _NORMAL_PEAK / scaled
    excess = if_greater(z, _FAR, polynomial(1.0 / (z * z), _MILLS_SERIES) / z, mills - z)
    unlikely = _normal_side(log(scaled) - 0.5 * z * z, mills, excess)
    mills = _NORMAL_PEAK * bell * inverse
    likely = _normal_side(-log1p_unit(tail * inverse), mills, mills + z)
    zero, one = _by_sign(eta, unlikely, likely), _by_sign(eta, likely, unlikely)
    zero = Terms(zero.value, -zero.slope, zero.curvature, -zero.third)
    return zero, one, if_greater(eta, 0.0, tail, 1.0 - tail), if_greater(eta, 0.0, 1.0 - tail, tail)


@inlined
def _normal_side(value: Lanes, mills: Lanes, excess: Lanes) -> Terms:
    """The terms of log Phi(z), from the inverse Mills ratio and its sum with z."""
    curvature = mills * excess
    return Terms(value, mills, curvature, mills * (1.0 - curvature) - curvature * excess)


@inlined
def _by_sign(eta: Lanes, positive: Terms, other: Terms) -> Terms:
    return Terms(
        if_greater(eta, 0.0, positive.value, other.value),
        if_greater(eta, 0.0, positive.slope, other.slope),
        if_greater(eta, 0.0, positive.curvature, other.curvature),
        if_greater(eta, 0.0, positive.third, other.third),
    )


@inlined
def _cloglog(eta: Lanes) -> Outcomes:
    """Below a hazard of a half, a series avoids 1 - e^-h and h + slope - 1, which would cancel."""
    hazard = smaller(_LARGEST_HAZARD, exp(eta))
    no, square = exp(-hazard), hazard * hazard
    series = 0.5 * hazard + square * polynomial(square, _HAZARD_SERIES)
    slope = if_greater(0.5, hazard, 1.0 + series - hazard, hazard * no / (1.0 - no))
    excess = if_greater(0.5, hazard, series, hazard + slope - 1.0)
    share = if_greater(0.5, hazard, no / slope, 1.0 - no)
    value = log(share) + if_greater(0.5, hazard, eta, ((1.0 - share) - no) / share)
    curvature = slope * excess
    one = Terms(value, slope, curvature, slope * (hazard - curvature) - curvature * excess)
    yes = if_greater(0.5, hazard, hazard * share, share)
    return Terms(-hazard, -hazard, hazard, hazard), one, no, yes
