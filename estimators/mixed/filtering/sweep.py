"""The filter on each of a range of series, inside a sum over its intercept if it has one."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...numerics.jit import inlined, kernel
from .grids import Grids, place_grids
from .intercept import place_intercepts, shifted
from .observations import Slopes
from .passes import Nodes, backward, forward, make_nodes
from .series import Path, Rows, Series, find_mode, reset

_INTERCEPT_DEPTH = 18.0  # its density counts as zero this far below its peak, in logs
_FILTER_ACCURACY = 24.0  # minus the log of its error, which a node of little weight may relax
_USUAL_NODES = 128  # for a state, to start with
_ROOT_2PI = math.sqrt(2 * math.pi)


class Chains(NamedTuple):
    """All series, at one set of parameters."""

    series_states: Ints  # (series + 1,): where each one's states begin
    state_rows: Ints  # (state + 1,)
    constants: Floats  # (state,)
    decay: Floats
    variance: Floats
    loading: float
    intercept_sd: float  # NaN if there is no intercept


class Totals(NamedTuple):
    llf: Floats  # (series,): NaN where it cannot be found
    in_intercept_sd: Floats


class _Workspace(NamedTuple):
    path: Path
    grids: Grids
    nodes: Nodes


@kernel
def sweep(
    rows: Rows,
    chains: Chains,
    fineness: float,
    gradient: bool,
    totals: Totals,
    slopes: Slopes,
    span: tuple[int, int],
) -> None:
    starts = chains.series_states
    longest = 0
    for i in range(span[0], span[1]):
        longest = max(longest, starts[i + 1] - starts[i])
    stages = 2 * longest
    nodes = make_nodes(stages, _USUAL_NODES * longest, 0)
    room = _Workspace(_make_path(longest), _make_grids(stages), nodes)
    for i in range(span[0], span[1]):
        states = slice(starts[i], starts[i + 1])
        series = Series(
            chains.state_rows[starts[i] : starts[i + 1] + 1],
            chains.constants[states],
            chains.decay[states],
            chains.variance[states],
            chains.loading,
            0.0,
        )
        own = Slopes(
            slopes.predictor, slopes.loading[states], slopes.decay[states], slopes.variance[states]
        )
        reset(series, room.path)
        if not math.isnan(chains.intercept_sd):
            totals.llf[i], totals.in_intercept_sd[i], room = _sum_over_intercept(
                rows, series, chains.intercept_sd, fineness, gradient, own, room
            )
            continue
        at_mode = find_mode(rows, series, room.path)
        totals.llf[i], stages, room = _filter(rows, series, at_mode, fineness, room)
        if gradient:
            backward(rows, series, room.path, room.grids, stages, fineness, room.nodes, 1.0, own)


@kernel
def _filter(
    rows: Rows, series: Series, at_mode: float, fineness: float, room: _Workspace
) -> tuple[float, int, _Workspace]:
    """The log-likelihood, the number of stages, and the workspace, which may have had to grow."""
    path, grids, nodes = room
    stages = place_grids(rows, series, path, fineness, grids) if math.isfinite(at_mode) else 0
    if stages == 0:
        return math.nan, 0, room
    widest = 2 * grids.most_nodes[:stages].max()
    if 2 * widest > len(nodes.first):
        nodes = make_nodes(len(grids.state), len(nodes.density), 4 * widest)
    while True:
        log_ratio = forward(rows, series, path, grids, stages, fineness, nodes)
        if log_ratio != math.inf:
            break
        nodes = make_nodes(len(grids.state), 4 * len(nodes.density), len(nodes.first))
    if math.isnan(log_ratio):
        return math.nan, 0, room
    return at_mode + log_ratio, stages, _Workspace(path, grids, nodes)


@kernel
def _sum_over_intercept(
    rows: Rows,
    series: Series,
    sd: float,
    fineness: float,
    gradient: bool,
    slopes: Slopes,
    room: _Workspace,
) -> tuple[float, float, _Workspace]:
    """The trapezoidal rule, outwards from the mode. Also returns the slope in ``sd``."""
    centre, spacing = place_intercepts(rows, series, sd, room.path)
    spacing /= fineness
    first = peak = math.nan
    total = in_sd = 0.0
    for step in (spacing, -spacing):
        reset(series, room.path)
        intercept = centre if step > 0 else centre + step
        drop = 0.0
        while drop < _INTERCEPT_DEPTH * fineness:
            moved = shifted(series, sd * intercept)
            at_mode = find_mode(rows, moved, room.path) - intercept**2 / 2
            own_fineness = fineness * math.sqrt(max(1.0 - drop / _FILTER_ACCURACY, 0.25))
            llf, stages, room = _filter(rows, moved, at_mode, own_fineness, room)
            if not math.isfinite(llf):
                return math.nan, math.nan, room
            if total == 0:
                first = peak = llf
            weight = math.exp(llf - first)
            total += weight
            if gradient:
                path, grids, nodes = room
                in_shift = backward(
                    rows, moved, path, grids, stages, own_fineness, nodes, weight, slopes
                )
                in_sd += weight * intercept * in_shift
            peak = max(peak, llf)
            # The log-density is concave, so the next node lies at least this far below the peak.
            drop = (peak - llf) * (1.0 + spacing / max(abs(intercept - centre), spacing))
            intercept += step
    _rescale(series, slopes, 1.0 / total)
    return first + math.log(total * spacing / _ROOT_2PI), in_sd / total, room


@inlined
def _rescale(series: Series, slopes: Slopes, factor: float) -> None:
    for row in range(series.bounds[0], series.bounds[-1]):
        slopes.predictor[row] *= factor
    for t in range(len(series.decay)):
        slopes.loading[t] *= factor
        slopes.decay[t] *= factor
        slopes.variance[t] *= factor


@kernel
def _make_path(states: int) -> Path:
    room = np.empty((10, states))
    return Path(
        room[0], room[1], room[2], room[3], room[4], room[5], room[6], room[7], room[8], room[9]
    )


@kernel
def _make_grids(stages: int) -> Grids:
    counts = np.empty((2, stages), np.int64)
    room = np.empty((4, stages))
    return Grids(counts[0], counts[1], room[0], room[1], room[2], room[3])
