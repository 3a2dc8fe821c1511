"""The filter on each of a range of series."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...numerics.jit import kernel
from .grids import Grids, place_grids
from .passes import DEPTH, Slopes, backward, forward, make_nodes
from .series import Path, Rows, Series, find_mode


class Chains(NamedTuple):
    """All series, at one set of parameters."""

    series_states: Ints  # (series + 1,): where each one's states begin
    state_rows: Ints  # (state + 1,)
    constants: Floats  # (state,)
    decay: Floats
    variance: Floats
    loading: float


@kernel
def sweep(
    rows: Rows,
    chains: Chains,
    fineness: float,
    gradient: bool,
    llf: Floats,
    slopes: Slopes,
    span: tuple[int, int],
) -> None:
    """Fill in each series' log-likelihood, which is NaN where it cannot be found."""
    starts = chains.series_states
    longest = 0
    for i in range(span[0], span[1]):
        longest = max(longest, starts[i + 1] - starts[i])
    path = _make_path(longest)
    grids = _make_grids(2 * longest)
    nodes = make_nodes(2 * longest, 0, 0)
    depth = DEPTH * fineness
    for i in range(span[0], span[1]):
        states = slice(starts[i], starts[i + 1])
        bounds = chains.state_rows[starts[i] : starts[i + 1] + 1]
        series = Series(
            bounds,
            chains.constants[states],
            chains.decay[states],
            chains.variance[states],
            chains.loading,
            0.0,
        )
        at_mode = find_mode(rows, series, path)
        stages = place_grids(rows, series, path, fineness, grids) if math.isfinite(at_mode) else 0
        if stages == 0:
            llf[i] = math.nan
            continue
        in_all = 2 * grids.most_nodes[:stages].sum()
        in_one = 2 * grids.most_nodes[:stages].max()
        if in_all > len(nodes.density) or 2 * in_one > len(nodes.first):
            nodes = make_nodes(
                2 * longest, max(in_all, len(nodes.density)), max(2 * in_one, len(nodes.first))
            )
        llf[i] = at_mode + forward(rows, series, path, grids, stages, depth, nodes)
        if gradient:
            own = Slopes(
                slopes.predictor,
                slopes.loading[states],
                slopes.decay[states],
                slopes.variance[states],
            )
            backward(rows, series, path, grids, stages, depth, nodes, 1.0, own)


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
