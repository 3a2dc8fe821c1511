"""The forward filter, which gives the likelihood, and the backward one, which gives its gradient.

Both work in deviations from the mode. The prior's linear terms then cancel the rows' slopes, which
leaves a transition centred on zero, and for each state a factor that peaks there at one. So nothing
underflows however surprising the data are, and a grid can simply end where the density has died.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...numerics.elementary import exp
from ...numerics.jit import inlined, kernel, routine
from ...numerics.lanes import (
    LANES,
    Lanes,
    lane_max,
    lane_sum,
    splat,
)
from ...numerics.memory import load, store
from .grids import RELAY, Grids
from .observations import Slopes, add_row_slopes, log_factor
from .series import Path, Rows, Series
from .transitions import MARGIN, blur, lane_positions, sharpen

_DEPTH = 24.0  # a density counts as zero this far below its peak, in logs
_ROOT_2PI = math.sqrt(2 * math.pi)


class Nodes(NamedTuple):
    """What the forward pass leaves to the backward one, and room for both to work in."""

    bounds: Ints  # (stage + 1,): where each stage's nodes begin
    below: Ints  # (stage,): how many of them lie below the mode
    density: Floats  # (node,): filtered, adding up to one in each stage
    factor: Floats  # (node,): what the state's own rows contribute to it
    first: Floats  # this and the rest hold one stage
    second: Floats
    padded: Floats
    sharpened: Floats


@kernel
def make_nodes(stages: int, in_all: int, in_one: int) -> Nodes:
    room = in_one + 3 * MARGIN
    return Nodes(
        np.zeros(stages + 1, np.int64),
        np.zeros(stages, np.int64),
        np.empty(in_all),
        np.empty(in_all),
        np.empty(room),
        np.empty(room),
        np.empty(room),
        np.empty(room),
    )


@routine
def forward(
    rows: Rows, series: Series, path: Path, grids: Grids, stages: int, fineness: float, nodes: Nodes
) -> float:
    """The log of the likelihood over the integrand at the mode; infinite for lack of room."""
    band = math.sqrt(2 * _depth(fineness))
    negligible = math.exp(-_depth(fineness))
    source = nodes.density[:0]
    source_first = source_step = log_ratio = 0.0
    for stage in range(stages):
        spacing = grids.spacing[stage]
        middle = grids.most_nodes[stage]
        scale = math.copysign(1.0, grids.decay[stage]) / grids.width[stage]
        low = high = middle
        peak = 0.0
        sums = splat(0.0)
        rising = falling = True
        # Grow the grid on both sides in turn. The density is log-concave, so it cannot return.
        while rising or falling:
            upward = rising and (not falling or high - middle <= middle - low)
            at = high if upward else low - LANES
            centre = (at - middle + LANES / 2) * spacing
            deviation = lane_positions(centre, spacing)
            if stage:
                predicted = blur(
                    source, source_first, source_step, centre * scale, spacing * scale, band
                )[0]
            else:
                predicted = exp(-0.5 * scale * scale * deviation * deviation)
            factor = splat(1.0)
            if grids.state[stage] != RELAY:
                factor = exp(log_factor(rows, series, path, grids.state[stage], deviation))
            density = predicted * factor
            store(nodes.first, at, density)
            store(nodes.second, at, factor)
            sums += density
            peak = max(peak, lane_max(density))
            if upward:
                high += LANES
                alive = abs(nodes.first[high - 1]) > negligible * peak
                rising = alive and high < 2 * middle - MARGIN
            else:
                low = at
                falling = abs(nodes.first[low]) > negligible * peak and low > MARGIN
        if grids.sharpening[stage] > 0:  # that spreads the density, and a cut would be unstable
            low -= MARGIN
            for at in (low, high):
                store(nodes.first, at, splat(0.0))
                store(nodes.second, at, splat(0.0))
            high += MARGIN

        total = lane_sum(sums)
        diffuse = grids.width[stage] == math.inf
        log_ratio += math.log(total * spacing * (1.0 if diffuse else abs(scale) / _ROOT_2PI))
        if not math.isfinite(log_ratio):
            return math.nan
        start = nodes.bounds[stage]
        if start + high - low > len(nodes.density):
            return math.inf
        for j in range(0, high - low, LANES):
            store(nodes.density, start + j, load(nodes.first, low + j) * (1.0 / total))
            store(nodes.factor, start + j, load(nodes.second, low + j))
        nodes.bounds[stage + 1] = start + high - low
        nodes.below[stage] = middle - low
        source = nodes.sharpened[: high - low]
        _sharpen(grids, nodes, stage, nodes.density[start : start + high - low], source)
        source_step = abs(grids.decay[stage + 1]) * spacing / grids.width[stage + 1]
        source_first = (0.5 - nodes.below[stage]) * source_step
    return log_ratio


@routine
def backward(
    rows: Rows,
    series: Series,
    path: Path,
    grids: Grids,
    stages: int,
    fineness: float,
    nodes: Nodes,
    weight: float,
    slopes: Slopes,
) -> float:
    """Add ``weight`` times the gradient, which is the smoothed mean of the log-integrand's.

    Returns the slope in the series' shift.
    """
    band = math.sqrt(2 * _depth(fineness))
    in_shift = 0.0
    for stage in range(stages - 1, -1, -1):
        start = nodes.bounds[stage]
        density = nodes.density[start : nodes.bounds[stage + 1]]
        future = nodes.first[: len(density)]  # the likelihood of the later rows
        moments = (0.0, 0.0, 0.0)
        if stage + 1 == stages:
            for j in range(0, len(density), LANES):
                store(future, j, splat(1.0))
            total = 1.0
        else:
            total, moments = _look_ahead(grids, nodes, stage, density, band, future)
            _sharpen(grids, nodes, stage, future, future)
        mean = splat(0.0)
        for j in range(0, len(density), LANES):
            later = load(future, j) * (1.0 / total)
            smoothed = later * load(density, j)
            store(nodes.second, j, later * load(nodes.factor, start + j))
            store(nodes.first, j, smoothed)
            mean += smoothed * _deviations(grids, nodes, stage, j)
        t = grids.state[stage]
        if t == RELAY:
            continue
        grid = (_centre(grids, nodes, stage, 0), grids.spacing[stage])
        smoothed_density = nodes.first[: len(density)]
        in_shift += add_row_slopes(rows, series, path, t, grid, smoothed_density, weight, slopes)
        if stage + 1 < stages:
            # The next state's mean moves with the decay, and its density obeys the heat equation.
            linear, square, cross = moments
            tension = path.tension[t + 1]
            in_decay = path.mode[t] * (tension + linear) + tension * lane_sum(mean) + cross
            in_decay += grids.decay[stage + 1] * grids.sharpening[stage] * square
            slopes.decay[t + 1] += weight * in_decay
            slopes.variance[t + 1] += weight * (tension * (tension + 2 * linear) + square) / 2
    return in_shift


@inlined
def _depth(fineness: float) -> float:
    return _DEPTH * fineness * min(fineness, 1.0)


@inlined
def _sharpen(grids: Grids, nodes: Nodes, stage: int, values: Floats, out: Floats) -> None:
    variance = grids.sharpening[stage] / grids.spacing[stage] ** 2
    sharpen(values, variance, nodes.padded, out)


@inlined
def _centre(grids: Grids, nodes: Nodes, stage: int, j: int) -> float:
    """The middle of the eight nodes from the ``j``-th on."""
    return float((j - nodes.below[stage] + LANES / 2) * grids.spacing[stage])


@inlined
def _deviations(grids: Grids, nodes: Nodes, stage: int, j: int) -> Lanes:
    return lane_positions(_centre(grids, nodes, stage, j), grids.spacing[stage])


@inlined
def _look_ahead(
    grids: Grids, nodes: Nodes, stage: int, density: Floats, band: float, future: Floats
) -> tuple[float, tuple[float, float, float]]:
    """Carry the next stage's likelihood, in ``nodes.second``, back into ``future``.

    Returns its filtered mean, and three smoothed means: the transition's first and second
    derivatives in its own mean, over itself, and the first of them times this state's deviation.
    """
    width = grids.width[stage + 1]
    ahead = nodes.second[: nodes.bounds[stage + 2] - nodes.bounds[stage + 1]]
    step = grids.spacing[stage + 1] / width
    first = (0.5 - nodes.below[stage + 1]) * step
    scale = grids.decay[stage + 1] / width
    _sharpen(grids, nodes, stage, density, nodes.sharpened)
    totals = linear = square = cross = splat(0.0)
    for j in range(0, len(density), LANES):
        centre = _centre(grids, nodes, stage, j)
        sums = blur(ahead, first, step, scale * centre, scale * grids.spacing[stage], band)
        store(future, j, sums[0])
        filtered = load(nodes.sharpened, j)
        totals += filtered * sums[0]
        linear -= filtered * sums[1]
        square += filtered * (sums[2] - sums[0])
        cross -= filtered * sums[1] * _deviations(grids, nodes, stage, j)
    total = lane_sum(totals)
    unit = 1.0 / (total * width)
    return total, (lane_sum(linear) * unit, lane_sum(square) * unit / width, lane_sum(cross) * unit)
