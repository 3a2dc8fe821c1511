"""What a state's own rows contribute at each node, to the likelihood and to its gradient."""

import math
from typing import NamedTuple

from ...arrays import Floats
from ...densities import CURVATURE, SLOPE, lane_terms
from ...families import POISSON
from ...numerics.elementary import exp
from ...numerics.jit import inlined
from ...numerics.lanes import (
    LANES,
    Lanes,
    absolute,
    if_greater,
    lane_sum,
    polynomial,
    smaller,
    splat,
)
from ...numerics.memory import load
from .series import Path, Rows, Series, prior_pull, row_predictor
from .transitions import lane_positions

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 12))


class Slopes(NamedTuple):
    """Derivatives of the log-likelihood, to which the backward pass adds."""

    predictor: Floats  # (row,)
    loading: Floats  # (state,)
    decay: Floats
    variance: Floats


@inlined
def log_factor(rows: Rows, series: Series, path: Path, t: int, deviation: Lanes) -> Lanes:
    """The log-density of a state's rows, less the line that touches it at the mode."""
    move = series.loading * deviation
    pull = prior_pull(series, path, t) * deviation
    if rows.family >= POISSON:  # all rows change by one exponential, and large counts cancel
        excess = _exp_excess(move if rows.family == POISSON else -move)
        return move * float(path.slope[t]) - pull - excess * float(path.curvature[t])
    total = splat(0.0)
    for row in range(series.bounds[t], series.bounds[t + 1]):
        eta = row_predictor(rows, series, path, t, row) + move
        terms = lane_terms(rows.family, splat(rows.outcome[row]), splat(rows.trials[row]), eta)
        total += rows.weights[row] * terms.value
    return total - float(path.value[t]) - pull


@inlined
def _exp_excess(x: Lanes) -> Lanes:
    """e^x - 1 - x, kept finite."""
    far = exp(smaller(600.0, x)) - 1.0 - x
    return if_greater(absolute(x), 0.125, far, x * x * polynomial(x, _EXP_SERIES))


@inlined
def add_row_slopes(
    rows: Rows,
    series: Series,
    path: Path,
    t: int,
    grid: tuple[float, float],
    density: Floats,
    weight: float,
    slopes: Slopes,
) -> float:
    """Add ``weight`` times the smoothed means of a state's slopes, and return their plain sum.

    ``grid`` holds the middle of the ``density``'s first eight nodes, and their spacing.
    """
    centre, spacing = grid
    in_loading = splat(0.0)
    if rows.family >= POISSON:
        sign = 1.0 if rows.family == POISSON else -1.0
        changes = splat(0.0)
        for j in range(0, len(density), LANES):
            deviation = lane_positions(centre + j * spacing, spacing)
            move = sign * series.loading * deviation
            change = sign * (move + _exp_excess(move))
            smoothed = load(density, j)
            changes += smoothed * change
            slope = smoothed * path.slope[t] - smoothed * change * path.curvature[t]
            in_loading += slope * (path.mode[t] + deviation)
        mean_change = lane_sum(changes)
        total = path.slope[t] - path.curvature[t] * mean_change
        for row in range(series.bounds[t], series.bounds[t + 1]):
            mean = rows.terms[SLOPE, row] - rows.terms[CURVATURE, row] * mean_change
            slopes.predictor[row] += weight * rows.weights[row] * mean
    else:
        total = 0.0
        for row in range(series.bounds[t], series.bounds[t + 1]):
            outcome = splat(rows.outcome[row])
            trials = splat(rows.trials[row])
            at_mode = row_predictor(rows, series, path, t, row)
            in_predictor = splat(0.0)
            for j in range(0, len(density), LANES):
                deviation = lane_positions(centre + j * spacing, spacing)
                eta = at_mode + series.loading * deviation
                slope = lane_terms(rows.family, outcome, trials, eta).slope
                slope = slope * load(density, j) * rows.weights[row]
                in_predictor += slope
                in_loading += slope * (path.mode[t] + deviation)
            slopes.predictor[row] += weight * lane_sum(in_predictor)
            total += lane_sum(in_predictor)
    slopes.loading[t] += weight * lane_sum(in_loading)
    return float(total)
