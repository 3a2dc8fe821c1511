"""Weighted sums of the integrand over points, for quadrature and importance sampling alike.

A point gives every effect a standardised value z, and stands for mode + L^-T z. Effects belong to
the nodes of a tree whose root is the block. For importance sampling the root is the only node.
For nested quadrature each group is a node, and a point is a path of one grid index for each level:
given its ancestors' values a group's integral is independent of its siblings', so one set of paths
serves them all, and the cost grows with the depth of the tree, not its size.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..families import density_terms
from ..numerics.jit import kernel
from ..numerics.sparse import solve_lower, solve_upper
from .adjoint import Adjoint
from .layout import Sparsity
from .mode import Integrand, Mode, innovation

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
    sparsity: Sparsity, f: Integrand, mode: Mode, points: Points, adjoint: Adjoint, gradient: bool
) -> Floats:
    """The log of each block's sum. With ``gradient``, its derivatives are added to ``adjoint``."""
    count = len(points.values) * (2 if points.mirrored else 1)
    blocks, most_nodes, most_rows = len(mode.value), 1, 1
    for block in range(blocks):
        first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
        most_nodes = max(most_nodes, points.node[last - 1] - first + 1)
        most_rows = max(most_rows, sparsity.block_rows[block + 1] - sparsity.block_rows[block])
    keep = count * most_rows <= _KEPT_SLOPES
    mass, slopes = np.empty((most_nodes, count)), np.empty((count if keep else 1, most_rows))
    u, pull, log_sums = np.empty(len(mode.effects)), np.empty(len(mode.effects)), np.empty(blocks)
    for block in range(blocks):
        for point in range(count):
            _place(sparsity, mode, points, u, block, point)
            _weigh(sparsity, f, points, u, mass, slopes, block, point, point if keep else 0, 1.0)
        log_sums[block] = _normalize(sparsity, points, mass, block)
        for point in range(count if gradient else 0):
            _place(sparsity, mode, points, u, block, point)
            if not keep:
                _weigh(sparsity, f, points, u, mass, slopes, block, point, 0, 0.0)
            _accumulate(
                sparsity,
                f,
                mode,
                points,
                adjoint,
                u,
                pull,
                mass,
                slopes,
                block,
                point,
                point if keep else 0,
            )
    return log_sums


@kernel
def _place(
    sparsity: Sparsity, mode: Mode, points: Points, u: Floats, block: int, point: int
) -> None:
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    source, sign = (point // 2, 1.0 - 2.0 * (point % 2)) if points.mirrored else (point, 1.0)
    for j in range(first, last):
        u[j] = sign * points.values[source, points.column[j]]
    solve_upper(sparsity.pattern, mode.factor, u, first, last)
    for j in range(first, last):
        u[j] += mode.effects[j]


@kernel
def _weigh(
    sparsity: Sparsity,
    f: Integrand,
    points: Points,
    u: Floats,
    mass: Floats,
    slopes: Floats,
    block: int,
    point: int,
    slot: int,
    fill_mass: float,
) -> None:
    """Each row's slope, and if asked each node's own part of the log-integrand."""
    first, first_row, index = (
        sparsity.block_effects[block],
        sparsity.block_rows[block],
        sparsity.slots,
    )
    if fill_mass:
        for j in range(first, sparsity.block_effects[block + 1]):
            if points.node[j] == j:
                mass[j - first, point] = 0.0
            mass[points.node[j] - first, point] -= (
                0.5 * f.precision[j] * innovation(sparsity, f, u, j) ** 2
            )
    for row in range(first_row, sparsity.block_rows[block + 1]):
        eta = f.predictor[row]
        for a in range(index.shape[1]):
            eta += f.loading[row, a] * u[index[row, a]]
        value, slope, _ = density_terms(f.family, f.outcome[row], f.trials[row], eta)
        slopes[slot, row - first_row] = f.weights[row] * slope
        if fill_mass:
            mass[points.row_node[row] - first, point] += f.weights[row] * value


@kernel
def _normalize(sparsity: Sparsity, points: Points, mass: Floats, block: int) -> float:
    """Sum up the tree, and then turn ``mass`` into each node's posterior over the points."""
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    count, log_sum = mass.shape[1], 0.0
    for node in range(first, last):
        if points.node[node] != node:
            continue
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
            for point in range(start, start + stride * choices):
                used = peak > -np.inf and (stride == 1 or (point - start) % stride == 0)
                mass[own, point] = math.exp(mass[own, point] - peak) if used else 0.0
                total += mass[own, point]
            for point in range(start, start + stride * choices if total > 0 else start):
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


@kernel
def _accumulate(
    sparsity: Sparsity,
    f: Integrand,
    mode: Mode,
    points: Points,
    adjoint: Adjoint,
    u: Floats,
    pull: Floats,
    mass: Floats,
    slopes: Floats,
    block: int,
    point: int,
    slot: int,
) -> None:
    """One point's part of the derivatives: directly, and through where the point lies."""
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    first_row, index, (pointer, rows) = sparsity.block_rows[block], sparsity.slots, sparsity.pattern
    for j in range(first, last):
        weight, own = mass[points.node[j] - first, point], innovation(sparsity, f, u, j)
        pull[j], previous = -weight * f.precision[j] * own, sparsity.previous[j]
        adjoint.precision[j] -= 0.5 * weight * own * own
        if previous >= 0:
            pull[previous] -= f.decay[j] * pull[j]
            adjoint.decay[j] -= pull[j] * u[previous]
    for row in range(first_row, sparsity.block_rows[block + 1]):
        weight = mass[points.row_node[row] - first, point]
        if weight > 0.0:  # a point of no weight may have an infinite slope
            slope = weight * slopes[slot, row - first_row]
            adjoint.predictor[row] += slope
            for a in range(index.shape[1]):
                adjoint.loading[row, a] += slope * u[index[row, a]]
                pull[index[row, a]] += slope * f.loading[row, a]
    for j in range(first, last):
        adjoint.effects[j] += pull[j]
    solve_lower(sparsity.pattern, mode.factor, pull, first, last)
    for j in range(first, last):
        for entry in range(pointer[j], pointer[j + 1]):
            adjoint.factor[entry] -= (u[rows[entry]] - mode.effects[rows[entry]]) * pull[j]
