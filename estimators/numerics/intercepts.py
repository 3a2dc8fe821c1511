"""Each unit's best intercept, given the rest of its linear predictor."""

import math
from typing import NamedTuple

from ..arrays import Floats, Ints
from ..densities import CURVATURE, ORIGIN, SLOPE, VALUE, fill_terms
from ..families import LOGIT, POISSON
from .elementary import exp, log
from .jit import inlined, routine
from .lanes import (
    LANES,
    Lanes,
    absolute,
    all_greater,
    if_greater,
    lane_max,
    lane_sum,
    larger,
    smaller,
    splat,
)
from .memory import load, load_first, scratch, store, store_first, unsigned

_ITERATIONS = 200
_TOLERANCE = 1e-7  # on the last Newton step, which is taken, and leaves an error of its square
_SAFE_PREDICTOR = 150.0  # products of two odds cannot overflow below this
_LONG = 512  # periods


class _Units(NamedTuple):
    """``LANES`` units side by side: lane l of period t is entry t * LANES + l.

    A long unit is ``alone`` instead, and its own rows fill the lanes.
    """

    outcome: Floats
    present: Floats  # zero after a unit's last period
    predictor: Floats
    terms: Floats  # (term, entry)


def add_intercepts(
    family: int, first: Ints, length: Ints, outcome: Floats, predictor: Floats, intercept: Floats
) -> None:
    """Improve ``intercept`` from any start, and add it to ``predictor``, both in place.

    Every run must be informative.
    """
    longest = int(length[length.argmax()])
    work = scratch((7, max(min(longest, _LONG), -(-longest // LANES))))[0].reshape(7, -1)
    units = _Units(work[0], work[1], work[2], work[3:])
    _add_intercepts(family, first, length, outcome, predictor, intercept, units)


@routine
def _add_intercepts(
    family: int,
    first: Ints,
    length: Ints,
    outcome: Floats,
    predictor: Floats,
    intercept: Floats,
    units: _Units,
) -> None:
    stop = 0
    while stop < len(first):
        start, stop, periods = stop, stop + 1, length[stop]
        alone = periods > _LONG
        while not alone and stop < min(start + LANES, len(first)) and length[stop] <= _LONG:
            stop, periods = stop + 1, max(periods, length[stop])
        stride = 1 if alone else LANES
        size = -(-periods * stride // LANES) * LANES
        for at in range(0, size, LANES):
            store(units.outcome, at, splat(0.0))
            store(units.present, at, splat(0.0))
            store(units.predictor, at, splat(0.0))
        for run in range(start, stop):
            row = unsigned(first[run])
            for t in range(length[run]):
                at = unsigned(t * stride + (run - start))
                units.outcome[at], units.predictor[at] = outcome[row + t], predictor[row + t]
                units.present[at] = 1.0
        if family == POISSON:
            found = _match_totals(units, size, alone)
        else:
            last = splat(intercept[start]) if alone else load_first(intercept, start, stop - start)
            found = _balance(family, units, size, alone, last)
        store_first(intercept, start, stop - start, found)
        for run in range(start, stop):
            for row in range(unsigned(first[run]), first[run] + length[run]):
                predictor[row] += intercept[run]


@inlined
def _match_totals(units: _Units, size: int, alone: bool) -> Lanes:
    peak, total, mean = splat(-math.inf), splat(0.0), splat(0.0)
    for at in range(0, size, LANES):
        eta = if_greater(load(units.present, at), 0.0, load(units.predictor, at), -math.inf)
        peak = larger(eta, peak)
    peak = splat(lane_max(peak)) if alone else peak
    for at in range(0, size, LANES):
        total += load(units.outcome, at)
        mean += if_greater(load(units.present, at), 0.0, exp(load(units.predictor, at) - peak), 0.0)
    return log(_sum(total, alone) / _sum(mean, alone)) - peak


@inlined
def _sum(per_lane: Lanes, alone: bool) -> Lanes:
    """Each unit's total."""
    return splat(lane_sum(per_lane)) if alone else per_lane


@inlined
def _balance(family: int, units: _Units, size: int, alone: bool, intercept: Lanes) -> Lanes:
    """Make the ones' pull upwards equal the zeros' pull downwards.

    Newton's method runs on the log of their ratio, which is nearly linear even in the tails, where
    the score itself flattens out. A bracket guards it.
    """
    reach = splat(0.0)
    for at in range(0, size, LANES):
        reach = larger(absolute(load(units.predictor, at)), reach)
    reach = splat(lane_max(reach)) if alone else reach
    by_odds = family == LOGIT and all_greater(_SAFE_PREDICTOR, reach)  # then rows need one exp
    for at in range(0, size if by_odds else 0, LANES):
        store(units.predictor, at, exp(load(units.predictor, at)) * load(units.present, at))
    low, high, searching = -reach - 40.0, reach + 40.0, splat(1.0)
    intercept = if_greater(high, absolute(intercept), intercept, 0.0)
    for _ in range(_ITERATIONS):
        up, down, up_curvature, down_curvature = _pulls(family, units, size, intercept, by_odds)
        up, up_curvature = _sum(up, alone), _sum(up_curvature, alone)
        down, down_curvature = _sum(down, alone), _sum(down_curvature, alone)
        low, high = if_greater(up, down, intercept, low), if_greater(up, down, high, intercept)
        step = log(up / down) / (up_curvature / up + down_curvature / down)
        step = searching * if_greater(larger(up, down), smaller(up, down), step, 0.0)
        searching = if_greater(_TOLERANCE, absolute(step), 0.0, searching)
        trial = intercept + step
        guarded = if_greater(smaller(trial - low, high - trial), 0.0, trial, 0.5 * (low + high))
        last = if_greater(_TOLERANCE, absolute(step), trial, intercept)
        intercept = if_greater(searching, 0.0, guarded, last)
        if all_greater(1.0, searching):
            break
    return intercept


@inlined
def _pulls(
    family: int, units: _Units, size: int, intercept: Lanes, by_odds: bool
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The summed slopes of the ones and of the zeros, in size, and their curvatures."""
    up, down, up_curvature, down_curvature = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    factor = exp(intercept)
    if not by_odds:
        for at in range(0, size, LANES):
            store(units.terms, (VALUE, at), load(units.predictor, at) + intercept)
        fill_terms(family, units.outcome[:size], units.present, units.terms, ORIGIN)
    for at in range(0, size, LANES):
        y = load(units.outcome, at)
        if by_odds:
            odds = load(units.predictor, at) * factor
            zero = 1.0 / (1.0 + odds)
            pull, curvature = if_greater(y, 0.0, zero, odds * zero), odds * zero * zero
        else:
            pull = absolute(load(units.terms, (SLOPE, at)))
            curvature = load(units.terms, (CURVATURE, at))
        up, down = up + y * pull, down + (1.0 - y) * pull
        up_curvature += y * curvature
        down_curvature += (1.0 - y) * curvature
    return up, down, up_curvature, down_curvature
