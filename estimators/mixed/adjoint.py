"""Exact gradients, in reverse: from the mode and its factor back to the integrand's terms.

Every approximation has the form  |L|^-1 (c e^f(mode) + sum_i w_i e^f(mode + L^-T z_i)).  The sum
leaves derivatives in the mode and in L. This module carries them, with those of the other parts,
through the factorisation and through the equation that defines the mode (Brinch's 31 to 33), at a
cost that does not grow with the number of parameters.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..densities import CURVATURE, SLOPE, THIRD
from ..numerics.jit import inlined, routine
from ..numerics.memory import unsigned
from ..numerics.sparse import pull_back, solve_lower, solve_upper
from .layout import Layout, Sparsity
from .mode import Integrand, Mode, innovation


class Adjoint(NamedTuple):
    """Derivatives of the blocks' log-likelihoods in the arrays of the same names."""

    predictor: Floats
    loading: Floats
    decay: Floats
    precision: Floats
    effects: Floats
    factor: Floats

    @classmethod
    def zero(cls, layout: Layout) -> "Adjoint":
        sparsity = layout.sparsity
        rows, effects = sparsity.slots.shape[:1], sparsity.previous.shape
        shapes = (rows, sparsity.slots.shape, effects, effects, effects, sparsity.pattern.row.shape)
        return cls._make(map(np.zeros, shapes))

    def scaled(self, layout: Layout, per_block: Floats) -> "Adjoint":
        rows, effects = per_block[layout.row_block], per_block[layout.effect_block]
        entries = np.repeat(effects, np.diff(layout.sparsity.pattern.pointer))
        factors = (rows, rows[:, None], effects, effects, effects, entries)
        return Adjoint(*(array * factor for array, factor in zip(self, factors, strict=True)))


@routine
def through_mode(
    sparsity: Sparsity,
    f: Integrand,
    mode: Mode,
    adjoint: Adjoint,
    at_mode: Floats,
    total: Floats,
    span: tuple[int, int],
) -> None:
    """``at_mode`` is each block's weight on f(mode), and ``total`` its weight on -log |L|."""
    pattern, response = sparsity.pattern, adjoint.effects
    for block in range(span[0], span[1]):
        first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
        for j in range(first, last):
            adjoint.factor[pattern.pointer[j]] -= total[block] / mode.factor[pattern.pointer[j]]
        pull_back(pattern, mode.factor, adjoint.factor, first, last)
        _through_curvature(sparsity, f, mode, adjoint, block)
        # The derivatives in the mode become the response to a push on the gradient of f.
        solve_lower(pattern, mode.factor, response, first, last)
        solve_upper(pattern, mode.factor, response, first, last)
        _through_gradient(sparsity, f, mode, adjoint, at_mode[block], block)


@inlined
def _through_curvature(
    sparsity: Sparsity, f: Integrand, mode: Mode, adjoint: Adjoint, block: int
) -> None:
    """Share out the derivatives in the Hessian."""
    pointer, index, hessian = sparsity.pattern.pointer, sparsity.slots, adjoint.factor
    for row in range(unsigned(sparsity.block_rows[block]), sparsity.block_rows[block + 1]):
        curvature, in_curvature, pair = f.weights[row] * mode.terms[CURVATURE, row], 0.0, 0
        for a in range(index.shape[1]):
            for b in range(a + 1):
                entry = hessian[unsigned(sparsity.place[row, unsigned(pair + b)])]
                in_curvature += entry * f.loading[row, a] * f.loading[row, b]
                adjoint.loading[row, a] += entry * curvature * f.loading[row, b]
                adjoint.loading[row, b] += entry * curvature * f.loading[row, a]
            pair += a + 1
        bending = in_curvature * f.weights[row] * mode.terms[THIRD, row]
        adjoint.predictor[row] += bending
        for a in range(index.shape[1]):
            j = unsigned(index[row, a])
            adjoint.effects[j] += bending * f.loading[row, a]
            adjoint.loading[row, a] += bending * mode.effects[j]
    for j in range(sparsity.block_effects[block], sparsity.block_effects[block + 1]):
        adjoint.precision[j] += hessian[pointer[j]]
        if sparsity.previous[j] >= 0:
            before, link = hessian[pointer[sparsity.previous[j]]], hessian[sparsity.link[j]]
            adjoint.precision[j] += f.decay[j] * (before * f.decay[j] - link)
            adjoint.decay[j] += f.precision[j] * (2.0 * before * f.decay[j] - link)


@inlined
def _through_gradient(
    sparsity: Sparsity, f: Integrand, mode: Mode, adjoint: Adjoint, at_mode: float, block: int
) -> None:
    """What acts through f(mode) itself, and through the equation that defines the mode."""
    index, u, response = sparsity.slots, mode.effects, adjoint.effects
    for row in range(unsigned(sparsity.block_rows[block]), sparsity.block_rows[block + 1]):
        moved, slope = 0.0, f.weights[row] * mode.terms[SLOPE, row]
        for a in range(index.shape[1]):
            moved += f.loading[row, a] * response[unsigned(index[row, a])]
        in_eta = at_mode * slope - f.weights[row] * mode.terms[CURVATURE, row] * moved
        adjoint.predictor[row] += in_eta
        for a in range(index.shape[1]):
            j = unsigned(index[row, a])
            adjoint.loading[row, a] += in_eta * u[j] + slope * response[j]
    for j in range(sparsity.block_effects[block], sparsity.block_effects[block + 1]):
        own, pushed = innovation(sparsity, f, u, j), innovation(sparsity, f, response, j)
        previous = sparsity.previous[j]
        adjoint.precision[j] -= own * (0.5 * at_mode * own + pushed)
        if previous >= 0:
            adjoint.decay[j] += f.precision[j] * (
                u[previous] * (at_mode * own + pushed) + own * response[previous]
            )
