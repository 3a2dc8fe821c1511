"""One series of states, and the mode about which its grids are placed.

A state is ``decay`` times the one before, plus a normal innovation of some ``variance``. That may
be zero, as at phi = 1, so the path is held together with its ``tension``: each innovation over its
variance, which stays finite. An infinite variance is a diffuse start.
"""

import math
from typing import NamedTuple

from ...arrays import Floats, Ints
from ...densities import CURVATURE, SLOPE, VALUE, fill_terms
from ...numerics.jit import inlined, routine

_MOST_STEPS = 1000  # halvings included
_LAST_STEP = 1e-4  # on Newton's decrement; the filter is exact about any path near the mode
_LONGEST_STEP = 5.0  # in the linear predictor


class Rows(NamedTuple):
    """The rows of all series, sorted by state."""

    family: int
    outcome: Floats
    trials: Floats
    weights: Floats
    predictor: Floats
    terms: Floats  # (term, row): the log-density and its derivatives at the mode, unweighted


class Series(NamedTuple):
    bounds: Ints  # (state + 1,): where each state's rows begin
    constants: Floats  # (state,): what no predictor moves in the log-density of its rows
    decay: Floats
    variance: Floats
    loading: float  # of a state in the linear predictor
    shift: float  # added to every row's linear predictor


class Path(NamedTuple):
    """The mode, and the normal approximation there. Each array has an entry for each state."""

    mode: Floats
    tension: Floats
    value: Floats  # the log-density of a state's rows
    slope: Floats  # in the linear predictor
    curvature: Floats
    variance: Floats  # given all rows
    later_precision: Floats  # what a state's own rows and all later ones say of it
    later_slope: Floats
    step: Floats
    tension_step: Floats


@inlined
def reset(series: Series, path: Path) -> None:
    for t in range(len(series.decay)):
        path.mode[t] = 0.0
        path.tension[t] = 0.0


@routine
def find_mode(rows: Rows, series: Series, path: Path) -> float:
    """Move ``path`` to the mode, and return the log-integrand without the prior's constants.

    That is NaN if no mode is found.
    """
    best = _evaluate(rows, series, path)
    share = 0.0
    decrement = math.inf
    for _ in range(_MOST_STEPS):
        if share == 0.0:
            decrement, longest = _newton_step(series, path)
            if not decrement < math.inf:
                break
            share = min(1.0, _LONGEST_STEP / longest)
            _move(series, path, share)
        value = _evaluate(rows, series, path)
        if decrement < _LAST_STEP and share == 1.0:
            _newton_step(series, path)  # for the variances
            return value
        if value >= best - 1e-12 * abs(best):
            best = value
            share = 0.0
        else:
            share /= 2
            _move(series, path, -share)
    return math.nan


@inlined
def prior_pull(series: Series, path: Path, t: int) -> float:
    """Minus the slope of the log-prior in a state. At the mode its rows balance this."""
    if t + 1 == len(series.decay):
        return float(path.tension[t])
    return float(path.tension[t] - series.decay[t + 1] * path.tension[t + 1])


@inlined
def row_predictor(rows: Rows, series: Series, path: Path, t: int, row: int) -> float:
    return float(rows.predictor[row] + series.shift + series.loading * path.mode[t])


@inlined
def _move(series: Series, path: Path, share: float) -> None:
    for t in range(len(series.decay)):
        path.mode[t] += share * path.step[t]
        path.tension[t] += share * path.tension_step[t]


@routine
def _evaluate(rows: Rows, series: Series, path: Path) -> float:
    bounds = series.bounds
    for t in range(len(series.decay)):
        for row in range(bounds[t], bounds[t + 1]):
            rows.terms[VALUE, row] = row_predictor(rows, series, path, t, row)
    start, stop = bounds[0], bounds[-1]
    fill_terms(rows.family, rows.outcome[start:stop], rows.trials[start:stop], rows.terms, start)
    total = 0.0
    for t in range(len(series.decay)):
        value = slope = curvature = 0.0
        for row in range(bounds[t], bounds[t + 1]):
            value += rows.weights[row] * rows.terms[VALUE, row]
            slope += rows.weights[row] * rows.terms[SLOPE, row]
            curvature += rows.weights[row] * rows.terms[CURVATURE, row]
        path.value[t] = value
        path.slope[t] = slope
        path.curvature[t] = curvature
        total += value + series.constants[t]  # they may be huge, and cancel
        if series.variance[t] < math.inf:
            total -= 0.5 * series.variance[t] * path.tension[t] ** 2
    return total


@routine
def _newton_step(series: Series, path: Path) -> tuple[float, float]:
    """An information filter backwards, then a pass forwards. Neither divides by a variance.

    Returns the decrement, and the longest move of a linear predictor.
    """
    loading = series.loading
    precision = slope = 0.0
    for t in range(len(series.decay) - 1, -1, -1):
        precision += loading * loading * path.curvature[t]
        slope += loading * path.slope[t] - prior_pull(series, path, t)
        path.later_precision[t] = precision
        path.later_slope[t] = slope
        passed = series.decay[t] / (1.0 + series.variance[t] * precision)
        precision *= passed * series.decay[t]
        slope *= passed
    step = variance = decrement = longest = 0.0
    for t in range(len(series.decay)):
        precision = path.later_precision[t]
        slope = path.later_slope[t]
        if series.variance[t] == math.inf:
            path.tension_step[t] = 0.0
            variance = 1.0 / precision
            step = slope * variance
            decrement += step * slope
        else:
            shrinkage = 1.0 / (1.0 + series.variance[t] * precision)
            carried = series.decay[t] * step
            path.tension_step[t] = (slope - precision * carried) * shrinkage
            step = carried + series.variance[t] * path.tension_step[t]
            variance *= (series.decay[t] * shrinkage) ** 2
            variance += series.variance[t] * shrinkage
            decrement += series.variance[t] * shrinkage * slope * slope
        path.step[t] = step
        path.variance[t] = variance
        longest = max(longest, abs(loading * step))
    return decrement, longest
