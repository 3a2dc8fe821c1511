"""Exact gradients, in reverse: from the mode and its factor back to the integrand's terms.

Every approximation has the form  |L|^-1 (c e^f(mode) + sum_i w_i e^f(mode + L^-T z_i)).  The sum
leaves derivatives in the mode and in L. This module carries them, with those of the other parts,
through the factorisation and through the equation that defines the mode (Brinch's 31 to 33), at a
cost that does not grow with the number of parameters.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..families import density_third
from ..numerics.jit import kernel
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
        return cls(*(np.zeros(shape) for shape in shapes))

    def scaled(self, layout: Layout, per_block: Floats) -> "Adjoint":
        rows, effects = per_block[layout.row_block], per_block[layout.effect_block]
        entries = np.repeat(effects, np.diff(layout.sparsity.pattern.pointer))
        factors = (rows, rows[:, None], effects, effects, effects, entries)
        return Adjoint(*(array * factor for array, factor in zip(self, factors, strict=True)))


@kernel
def through_mode(
    sparsity: Sparsity,
    f: Integrand,
    mode: Mode,
    adjoint: Adjoint,
    row_block: Ints,
    effect_block: Ints,
    at_mode: Floats,
    total: Floats,
) -> None:
    """``at_mode`` is each block's weight on f(mode), and ``total`` its weight on -log |L|."""
    pointer, index, u = sparsity.pattern.pointer, sparsity.slots, mode.effects
    for j in range(len(u)):
        adjoint.factor[pointer[j]] -= total[effect_block[j]] / mode.factor[pointer[j]]
    pull_back(sparsity.pattern, mode.factor, adjoint.factor)
    bending = _through_curvature(sparsity, f, mode, adjoint)

    response = adjoint.effects  # becomes the objective's response to a push on the gradient of f
    solve_lower(sparsity.pattern, mode.factor, response, 0, len(u))
    solve_upper(sparsity.pattern, mode.factor, response, 0, len(u))
    for row in range(len(index)):
        moved = 0.0
        for a in range(index.shape[1]):
            moved += f.loading[row, a] * response[index[row, a]]
        in_eta = (
            bending[row] - mode.curvature[row] * moved + at_mode[row_block[row]] * mode.slope[row]
        )
        adjoint.predictor[row] += in_eta
        for a in range(index.shape[1]):
            j = index[row, a]
            adjoint.loading[row, a] += in_eta * u[j] + mode.slope[row] * response[j]
    for j in range(len(u)):
        own, pushed = innovation(sparsity, f, u, j), innovation(sparsity, f, response, j)
        weight, previous = at_mode[effect_block[j]], sparsity.previous[j]
        adjoint.precision[j] -= own * (0.5 * weight * own + pushed)
        if previous >= 0:
            adjoint.decay[j] += f.precision[j] * (
                u[previous] * (weight * own + pushed) + own * response[previous]
            )


@kernel
def _through_curvature(sparsity: Sparsity, f: Integrand, mode: Mode, adjoint: Adjoint) -> Floats:
    """Share out the derivatives in the Hessian. Returns those in each row's linear predictor."""
    pointer, index, hessian = sparsity.pattern.pointer, sparsity.slots, adjoint.factor
    bending = np.empty(len(index))
    for row in range(len(index)):
        eta, in_curvature = f.predictor[row], 0.0
        for a in range(index.shape[1]):
            eta += f.loading[row, a] * mode.effects[index[row, a]]
            for b in range(a + 1):
                entry = hessian[sparsity.place[row, a, b]]
                in_curvature += entry * f.loading[row, a] * f.loading[row, b]
                adjoint.loading[row, a] += entry * mode.curvature[row] * f.loading[row, b]
                adjoint.loading[row, b] += entry * mode.curvature[row] * f.loading[row, a]
        third = density_third(f.family, f.outcome[row], f.trials[row], eta)
        bending[row] = in_curvature * f.weights[row] * third
        for a in range(index.shape[1]):
            adjoint.effects[index[row, a]] += bending[row] * f.loading[row, a]
    for j in range(len(mode.effects)):
        adjoint.precision[j] += hessian[pointer[j]]
        if sparsity.previous[j] >= 0:
            before, link = hessian[pointer[sparsity.previous[j]]], hessian[sparsity.link[j]]
            adjoint.precision[j] += f.decay[j] * (before * f.decay[j] - link)
            adjoint.decay[j] += f.precision[j] * (2.0 * before * f.decay[j] - link)
    return bending
