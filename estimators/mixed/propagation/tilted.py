"""A cell's likelihood times a normal cavity for its linear predictor: the tilted distribution.

Its integral is taken about its own mode. Gauss-Hermite quadrature serves where it is narrow beside
the link's rise. Elsewhere it has a steep side and a normal tail, and the trapezoidal rule, which
converges exponentially on it, walks outwards until nothing is left to add.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from ...arrays import Floats
from ...densities import lane_terms
from ...families import CLOGLOG, LOGIT, POISSON, PROBIT
from ...numerics.elementary import exp, log
from ...numerics.jit import inlined, routine
from ...numerics.lanes import (
    Lanes,
    absolute,
    all_greater,
    if_greater,
    lane_max,
    larger,
    smaller,
    splat,
    sqrt,
)

_NEWTON_STEPS = 200
_LONGEST_STEP = 2.0  # in the predictor; Newton's method for a logit can cycle with longer ones
_AT_MODE = 0.01  # the squared step, in standard deviations
_NORMAL_STEP = 0.9  # the trapezoidal step, in standard deviations, that a normal density allows
_LOGIT_STEP, _STEEP_STEP = 1.3, 0.65  # those that the links allow, in the predictor
_NEGLIGIBLE = 1e-8
_MOST_NODES = 2000  # on one side
_INFORMATIVE = 0.05
_LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)

_ORDERS = (1, 3, 5, 8, 12)
_WIDEST = (1e-10, 0.004, 0.03, 0.2, 0.6)
"""For each order, the largest squared standard deviation, in the link's steps, that it serves."""


def hermite_rule(order: int) -> Floats:
    """Nodes, and the logs of their weights for an integral without a weight function."""
    nodes, weights = roots_hermitenorm(order)
    return np.array([nodes, np.log(weights) + nodes**2 / 2])


_RULES = np.hstack([hermite_rule(order) for order in _ORDERS])


class Tilted(NamedTuple):
    log_integral: Lanes
    slope: Lanes  # of that in the cavity's mean
    curvature: Lanes  # minus its second derivative
    shrinkage: Lanes  # the tilted variance over the cavity's


@routine
def tilt(
    family: int, outcome: Lanes, weight: Lanes, mean: Lanes, variance: Lanes, guess: Lanes
) -> Tilted:
    """``guess`` is one of the slope. The cavity's ``variance`` may be zero."""
    if family == PROBIT and _is_one_trial(outcome, weight):
        return _tilt_probit(outcome, mean, variance)
    if family == CLOGLOG and not lane_max(outcome) > 0:
        family = POISSON  # whose zero has the same probability, and a cheaper formula
    sd = sqrt(variance)
    centre, shrinkage, peak = _mode(family, outcome, weight, mean, variance, guess)
    scale = sqrt(shrinkage)
    gentle = family == LOGIT and all_greater(1.5, weight)
    link_step = splat(_LOGIT_STEP) if gentle else _STEEP_STEP / _steepening(family, weight)
    width = variance * shrinkage / (link_step * link_step)
    informative = larger(variance, 1.0 - shrinkage)
    # The fewest nodes serve for the likelihood's derivatives, but not for the moments.
    first, order = _choose_rule(
        lane_max(width + if_greater(informative, _INFORMATIVE, _WIDEST[1], 0.0))
    )
    step = 1.0 / sqrt(1.0 / _NORMAL_STEP**2 + width)
    log_step = splat(0.0) if order else log(step)

    total = first_moment = second_moment = slope = curvature = splat(0.0)
    node, direction = 0, 1
    while True:
        x = splat(_RULES[0, first + node]) if order else node * step
        log_weight = splat(_RULES[1, first + node]) if order else log_step
        z = centre + scale * x
        terms = lane_terms(family, outcome, splat(1.0), mean + sd * z)
        mass = exp(weight * terms.value - 0.5 * z * z - peak + log_weight)
        total += mass
        first_moment += mass * x
        second_moment += mass * x * x
        slope += mass * weight * terms.slope
        curvature += mass * weight * (terms.curvature - weight * terms.slope * terms.slope)
        node += direction
        if order:
            if node == order:
                break
        elif not lane_max(mass) > _NEGLIGIBLE or abs(node) > _MOST_NODES:
            if direction < 0:
                break
            node = direction = -1

    inverse = 1.0 / total
    log_integral = peak + log(total * scale) - _LOG_ROOT_2PI
    # Stein's identities give the moments from the likelihood's derivatives, and so divide by no
    # variance. The moments themselves cancel less where the likelihood narrows the cavity.
    slope *= inverse
    curvature = curvature * inverse + slope * slope
    shift = first_moment * inverse
    narrowed = shrinkage * (second_moment * inverse - shift * shift)
    return Tilted(
        log_integral,
        if_greater(informative, _INFORMATIVE, (centre + scale * shift) / sd, slope),
        if_greater(informative, _INFORMATIVE, (1.0 - narrowed) / variance, curvature),
        if_greater(informative, _INFORMATIVE, narrowed, 1.0 - variance * curvature),
    )


@inlined
def _steepening(family: int, weight: Lanes) -> Lanes:
    """Many trials that all agree make a cliff far out in the link's tail, where it falls faster."""
    if family not in (CLOGLOG, PROBIT):
        return splat(1.0)
    depth = larger(1.0, log(larger(1.0, weight)))
    return depth if family == CLOGLOG else sqrt(depth)


@inlined
def _is_one_trial(outcome: Lanes, weight: Lanes) -> bool:
    """In every lane but those that only fill a batch, whose weight is zero."""
    return not lane_max(absolute(weight * (weight - 1.0)) + outcome * (1.0 - outcome)) > 0


@inlined
def _tilt_probit(outcome: Lanes, mean: Lanes, variance: Lanes) -> Tilted:
    """A probit averaged over a normal predictor is again a probit."""
    scale = 1.0 / sqrt(1.0 + variance)
    terms = lane_terms(PROBIT, outcome, splat(1.0), mean * scale)
    curvature = terms.curvature * scale * scale
    return Tilted(terms.value, terms.slope * scale, curvature, 1.0 - variance * curvature)


@inlined
def _choose_rule(width: float) -> tuple[int, int]:
    """Where a Gauss-Hermite rule begins, and its order; zero for the trapezoidal rule."""
    first = 0
    for k in range(len(_ORDERS)):
        if width < _WIDEST[k]:
            return first, _ORDERS[k]
        first += _ORDERS[k]
    return 0, 0


@inlined
def _mode(
    family: int, outcome: Lanes, weight: Lanes, mean: Lanes, variance: Lanes, slope: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """In the cavity's standard deviations: the mode, the variance there, and the log-density."""
    limit = _LONGEST_STEP / variance
    shrinkage = peak = splat(1.0)
    for _ in range(_NEWTON_STEPS):
        terms = lane_terms(family, outcome, splat(1.0), mean + variance * slope)
        peak = weight * terms.value - 0.5 * variance * slope * slope
        shrinkage = 1.0 / (1.0 + variance * weight * terms.curvature)
        step = (weight * terms.slope - slope) * shrinkage
        slope += larger(-limit, smaller(limit, step))
        if not lane_max(variance * step * step - _AT_MODE * shrinkage) > 0:
            break
    return sqrt(variance) * slope, shrinkage, peak
