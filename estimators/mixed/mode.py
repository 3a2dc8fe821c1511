"""The mode of the effects in each block, and the factor of the curvature there.

The log-integrand is

    f(u) = sum_rows weight * log p(y | predictor + loading . u[index])
           - sum_effects precision * (u - decay * u[previous])^2 / 2,

which is concave for every family. Laplace's method, quadrature and importance sampling all start
from this one routine.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..families import density_terms
from ..numerics.jit import kernel
from ..numerics.sparse import factorize, solve_lower, solve_upper
from .layout import Sparsity

_ITERATIONS = 200
_HALVINGS = 60
# On Newton's decrement. After a step from below the first, the error is at rounding level.
_LAST_STEP, _EXACT = 1e-13, 1e-25


class Integrand(NamedTuple):
    """The terms of f at one set of parameters."""

    family: int
    outcome: Floats  # (row,)
    trials: Floats
    weights: Floats
    predictor: Floats
    loading: Floats  # (row, slot)
    decay: Floats  # (effect,)
    precision: Floats


class Mode(NamedTuple):
    effects: Floats
    factor: Floats
    value: Floats  # (block,): f at the mode; NaN if the search failed
    slope: Floats  # (row,): weighted derivatives of the log-density
    curvature: Floats


@kernel
def find_modes(sparsity: Sparsity, f: Integrand, start: Floats) -> Mode:
    rows, blocks = len(f.outcome), len(sparsity.block_rows) - 1
    mode = Mode(
        start.copy(),
        np.empty(len(sparsity.pattern.row)),
        np.empty(blocks),
        np.empty(rows),
        np.empty(rows),
    )
    step = np.empty(len(start))
    for block in range(blocks):
        mode.value[block] = _search(sparsity, f, mode, step, block)
        if math.isnan(mode.value[block]):  # the likelihood is lost, whatever the other blocks give
            mode.value[block:] = np.nan
            mode.factor[:] = np.nan
            break
    return mode


@kernel
def _search(sparsity: Sparsity, f: Integrand, mode: Mode, step: Floats, block: int) -> float:
    """Newton's method, halving any step that overflows or goes downhill."""
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    u = mode.effects
    value, decrement = _evaluate(sparsity, f, mode, block), np.inf
    if not math.isfinite(value):  # the last parameters' mode is no guide
        for j in range(first, last):
            u[j] = 0.0
        value = _evaluate(sparsity, f, mode, block)
    for _ in range(_ITERATIONS):
        _differentiate(sparsity, f, mode, step, block)
        factorize(sparsity.pattern, mode.factor, first, last)
        if decrement < _LAST_STEP:
            return value
        solve_lower(sparsity.pattern, mode.factor, step, first, last)
        decrement = 0.0
        for j in range(first, last):
            decrement += step[j] * step[j]
        if decrement < _EXACT:
            return value
        if not decrement < np.inf:
            break
        solve_upper(sparsity.pattern, mode.factor, step, first, last)
        before, move = value, 1.0
        for halving in range(_HALVINGS):
            for j in range(first, last):
                u[j] += move * step[j]
            value = _evaluate(sparsity, f, mode, block)
            if value >= before - 1e-12 * abs(before) or decrement < 1e-6:
                break
            move = -(0.5 ** (halving + 1))
        else:
            break
    return np.nan


@kernel
def innovation(sparsity: Sparsity, f: Integrand, u: Floats, j: int) -> float:
    previous = sparsity.previous[j]
    return float(u[j] if previous < 0 else u[j] - f.decay[j] * u[previous])


@kernel
def _evaluate(sparsity: Sparsity, f: Integrand, mode: Mode, block: int) -> float:
    index, loading, u, total = sparsity.slots, f.loading, mode.effects, 0.0
    for row in range(sparsity.block_rows[block], sparsity.block_rows[block + 1]):
        eta, weight = f.predictor[row], f.weights[row]
        for a in range(index.shape[1]):
            eta += loading[row, a] * u[index[row, a]]
        value, slope, curvature = density_terms(f.family, f.outcome[row], f.trials[row], eta)
        total += weight * value
        mode.slope[row], mode.curvature[row] = weight * slope, weight * curvature
    for j in range(sparsity.block_effects[block], sparsity.block_effects[block + 1]):
        total -= 0.5 * f.precision[j] * innovation(sparsity, f, u, j) ** 2
    return total


@kernel
def _differentiate(
    sparsity: Sparsity, f: Integrand, mode: Mode, gradient: Floats, block: int
) -> None:
    """Fill in the gradient of f, and minus its Hessian in the place of the factor."""
    first, last = sparsity.block_effects[block], sparsity.block_effects[block + 1]
    index, pointer, hessian = sparsity.slots, sparsity.pattern.pointer, mode.factor
    for entry in range(pointer[first], pointer[last]):
        hessian[entry] = 0.0
    for j in range(first, last):
        pull, previous = (
            f.precision[j] * innovation(sparsity, f, mode.effects, j),
            sparsity.previous[j],
        )
        gradient[j], hessian[pointer[j]] = -pull, f.precision[j]
        if previous >= 0:
            gradient[previous] += f.decay[j] * pull
            hessian[pointer[previous]] += f.precision[j] * f.decay[j] ** 2
            hessian[sparsity.link[j]] -= f.precision[j] * f.decay[j]
    for row in range(sparsity.block_rows[block], sparsity.block_rows[block + 1]):
        for a in range(index.shape[1]):
            gradient[index[row, a]] += mode.slope[row] * f.loading[row, a]
            for b in range(a + 1):
                product = f.loading[row, a] * f.loading[row, b]
                hessian[sparsity.place[row, a, b]] += mode.curvature[row] * product
