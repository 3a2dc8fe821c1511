"""Weighted sums of the integrand over points, for quadrature and importance sampling alike.

A point gives every effect a standardised value z, and stands for mode + L^-T z. Effects belong to
the nodes of a tree whose root is the block. For importance sampling the root is the only node.
For nested quadrature each group is a node, and a point is a path of one grid index for each level:
given its ancestors' values a group's integral is independent of its siblings', so one set of paths
serves them all, and the cost grows with the depth of the tree, not its size.
Points are taken ``LANES`` at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..densities import lane_terms
from ..numerics.elementary import exp
from ..numerics.jit import inlined, kernel
from ..numerics.lanes import LANES, Lanes, if_greater, lane_sum, splat
from ..numerics.memory import load, load_first, store, store_first, unsigned
from .adjoint import Adjoint
from .layout import Sparsity
from .mode import Integrand, Mode

_KEPT_SLOPES = 4_000_000  # a larger block computes its slopes again instead of keeping them


class Points(NamedTuple):
    """A node is named by its first effect, so children come before their parents."""

    values: Floats  # (point, column); half as many rows if mirrored
    mirrored: bool  # whether each row of `values` is followed by its negative
    column: Ints  # (effect,)
    node: Ints  # (effect,)
    row_node: Ints  # (row,): the deepest node that the row depends on
    parent: Ints  # (effect,), for nodes; -1 at the root
    choices: Ints  # (effect,), for nodes: how many values it takes given its ancestors'
    stride: Ints  # (effect,), for nodes: how many points share one of those values
    table: Ints  # (effect,), for nodes: its row of `log_weight`
    log_weight: Floats  # (table, choice)


@kernel
def integrate(
    sparsity: Sparsity,
    f: Integrand,
    mode: Mode,
    points: Points,
    adjoint: Adjoint,
    gradient: bool,
    log_sums: Floats,
    span: tuple[int, int],
) -> None:
    """Fill in ``log_sums`` for a range of blocks, and with ``gradient`` add to ``adjoint``."""
    count = len(points.values) * (2 if points.mirrored else 1)
    batches, most_nodes, most_rows, most_effects = -(-count // LANES), 1, 1, 1
    for block in range(span[0], span[1]):
        first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
        most_nodes = max(most_nodes, points.node[last - 1] - first + 1)
        most_rows = max(most_rows, sparsity.block_rows[block + 1] - sparsity.block_rows[block])
        most_effects = max(most_effects, last - first)
    keep = gradient and count * max(most_rows, most_effects) <= _KEPT_SLOPES
    kept = batches if keep else 1
    mass = np.empty((most_nodes, batches * LANES))
    u, slopes = np.empty((kept, most_effects, LANES)), np.empty((kept, most_rows, LANES))
    values, pull = np.empty((1, most_rows, LANES))[0], np.empty((1, most_effects, LANES))[0]
    for block in range(span[0], span[1]):
        for weighed in range(2 if gradient else 1):
            for batch in range(batches):
                slot = batch if keep else 0
                if not (weighed and keep):
                    _place(sparsity, f, mode, points, u[slot], values, block, batch)
                    _densities(f, sparsity.block_rows[block : block + 2], values, slopes[slot])
                if weighed:
                    at = (u[slot], slopes[slot], mass, pull)
                    _through_terms(sparsity, f, points, adjoint, at, block, batch)
                    _through_place(sparsity, mode, adjoint, u[slot], pull, block)
                else:
                    _weigh(sparsity, f, points, u[slot], values, mass, block, batch)
            if not weighed:
                log_sums[block] = _normalize(sparsity, points, mass, count, block)


@inlined
def _densities(f: Integrand, rows: Ints, values: Floats, slopes: Floats) -> None:
    """Turn ``values`` (row, lane) from predictors into log-densities, and fill ``slopes``."""
    for row in range(unsigned(rows[0]), rows[1]):
        at = row - rows[0]
        terms = lane_terms(f.family, splat(f.outcome[row]), splat(f.trials[row]), load(values, at))
        store(values, at, terms.value)
        store(slopes, at, terms.slope)


@inlined
def _place(
    sparsity: Sparsity,
    f: Integrand,
    mode: Mode,
    points: Points,
    u: Floats,
    predictor: Floats,
    block: int,
    batch: int,
) -> None:
    """The block's effects and its rows' predictors, at a batch of ``LANES`` points."""
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    first_row, index, (pointer, rows) = sparsity.block_rows[block], sparsity.slots, sparsity.pattern
    for lane in range(LANES):
        point = batch * LANES + lane
        source, sign = (point // 2, 1.0 - 2.0 * (point % 2)) if points.mirrored else (point, 1.0)
        source = min(source, len(points.values) - 1)
        for j in range(unsigned(first), last):
            u[j - first, lane] = sign * points.values[source, points.column[j]]
    for j in range(last - 1, first - 1, -1):
        value = load(u, j - first)
        for entry in range(pointer[j] + 1, pointer[j + 1]):
            value -= mode.factor[entry] * load(u, rows[entry] - first)
        store(u, j - first, value * (1.0 / mode.factor[pointer[j]]))
    for j in range(unsigned(first), last):
        store(u, j - first, load(u, j - first) + mode.effects[j])
    for row in range(unsigned(first_row), sparsity.block_rows[block + 1]):
        eta = splat(f.predictor[row])
        for a in range(index.shape[1]):
            eta += f.loading[row, a] * load(u, index[row, a] - first)
        store(predictor, row - first_row, eta)


@inlined
def _innovation(sparsity: Sparsity, f: Integrand, u: Floats, first: int, j: int) -> Lanes:
    own, previous = load(u, j - first), sparsity.previous[j]
    return own if previous < 0 else own - f.decay[j] * load(u, previous - first)


@inlined
def _weigh(
    sparsity: Sparsity,
    f: Integrand,
    points: Points,
    u: Floats,
    log_densities: Floats,
    mass: Floats,
    block: int,
    batch: int,
) -> None:
    """Each node's own part of the log-integrand."""
    first, first_row = sparsity.block_effects[block], sparsity.block_rows[block]
    for j in range(unsigned(first), sparsity.block_effects[block + 1]):
        at, own = (points.node[j] - first, batch * LANES), _innovation(sparsity, f, u, first, j)
        before = splat(0.0) if points.node[j] == j else load(mass, at)
        store(mass, at, before - 0.5 * f.precision[j] * own * own)
    for row in range(unsigned(first_row), sparsity.block_rows[block + 1]):
        at = (points.row_node[row] - first, batch * LANES)
        store(mass, at, load(mass, at) + f.weights[row] * load(log_densities, row - first_row))


@inlined
def _normalize(sparsity: Sparsity, points: Points, mass: Floats, count: int, block: int) -> float:
    """Sum up the tree, and then turn ``mass`` into each node's posterior over the points."""
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    log_sum = 0.0
    for node in range(first, last):
        if points.node[node] != node:
            continue
        for point in range(count, mass.shape[1]):  # the lanes that fill the last batch
            mass[node - first, point] = 0.0
        own, table, stride, choices = (
            node - first,
            points.table[node],
            points.stride[node],
            points.choices[node],
        )
        for start in range(0, count, stride * choices):
            peak, total = -np.inf, 0.0
            for choice in range(choices):
                mass[own, start + choice * stride] += points.log_weight[table, choice]
                peak = max(peak, mass[own, start + choice * stride])
            stop = start + stride * choices
            for point in range(start, stop if stride > 1 else start):
                if (point - start) % stride:
                    mass[own, point] = -np.inf
            for point in range(start, stop, LANES):
                left = stop - point
                share = exp(
                    load_first(mass, (own, point), left) - (peak if peak > -np.inf else 0.0)
                )
                store_first(mass, (own, point), left, share)
            for point in range(unsigned(start), stop):
                total += mass[own, point]
            for point in range(unsigned(start), stop if total > 0 else start):
                mass[own, point] /= total
            log_sum = peak + math.log(total)
            if points.parent[node] >= 0:
                mass[points.parent[node] - first, start] += log_sum
    for node in range(last - 1, first - 1, -1):
        if points.node[node] == node and points.parent[node] >= 0:
            span = points.stride[node] * points.choices[node]
            for point in range(count):
                mass[node - first, point] *= mass[points.parent[node] - first, point - point % span]
    return log_sum


@inlined
def _through_terms(
    sparsity: Sparsity,
    f: Integrand,
    points: Points,
    adjoint: Adjoint,
    at_points: tuple[Floats, Floats, Floats, Floats],
    block: int,
    batch: int,
) -> None:
    """A batch's part of the derivatives with its points held still; ``pull`` is that in them."""
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    first_row, index = sparsity.block_rows[block], sparsity.slots
    u, slopes, mass, pull = at_points
    for j in range(unsigned(first), last):
        own, previous = _innovation(sparsity, f, u, first, j), sparsity.previous[j]
        weighted = load(mass, (points.node[j] - first, batch * LANES)) * own
        store(pull, j - first, -f.precision[j] * weighted)
        adjoint.precision[j] -= 0.5 * lane_sum(weighted * own)
        if previous >= 0:
            at = previous - first
            store(pull, at, load(pull, at) + f.decay[j] * f.precision[j] * weighted)
            adjoint.decay[j] += f.precision[j] * lane_sum(weighted * load(u, at))
    for row in range(unsigned(first_row), sparsity.block_rows[block + 1]):
        weight = f.weights[row] * load(mass, (points.row_node[row] - first, batch * LANES))
        # A point of no weight may have an infinite slope.
        slope = if_greater(weight, 0.0, weight * load(slopes, row - first_row), 0.0)
        adjoint.predictor[row] += lane_sum(slope)
        for a in range(index.shape[1]):
            at = index[row, a] - first
            adjoint.loading[row, a] += lane_sum(slope * load(u, at))
            store(pull, at, load(pull, at) + f.loading[row, a] * slope)


@inlined
def _through_place(
    sparsity: Sparsity, mode: Mode, adjoint: Adjoint, u: Floats, pull: Floats, block: int
) -> None:
    """The part that acts through where the points lie: the reverse of ``_place``."""
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    pointer, rows = sparsity.pattern
    for j in range(unsigned(first), last):
        adjoint.effects[j] += lane_sum(load(pull, j - first))
    for j in range(unsigned(first), last):
        solved = load(pull, j - first) * (1.0 / mode.factor[pointer[j]])
        for entry in range(pointer[j], pointer[j + 1]):
            at = rows[entry] - first
            adjoint.factor[entry] -= lane_sum((load(u, at) - mode.effects[rows[entry]]) * solved)
            store(pull, at, load(pull, at) - mode.factor[entry] * solved)
