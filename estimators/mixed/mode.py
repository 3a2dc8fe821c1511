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

from ..arrays import Floats, Ints
from ..densities import CURVATURE, SLOPE, VALUE, fill_terms
from ..numerics.jit import inlined, routine
from ..numerics.lanes import LANES, lane_sum, splat
from ..numerics.memory import load_first, unsigned
from ..numerics.sparse import factorize, solve_lower, solve_upper
from .layout import Sparsity

MOST_STEPS = 300  # halvings included
# On Newton's decrement. Below the first, rounding may hide a step's gain. After a step from below
# the second, the error is at rounding level.
NEAR, LAST_STEP, EXACT = 1e-6, 1e-13, 1e-25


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
    value: Floats  # (block,): f at the mode
    log_determinant: Floats  # (block,): of the factor
    terms: Floats  # (term, row): each row's log-density and its derivatives, unweighted
    work: Floats  # (2, effect)

    @classmethod
    def about(cls, sparsity: Sparsity, start: Floats) -> "Mode":
        """Room for a search from ``start``."""
        blocks = len(sparsity.block_rows) - 1
        factor, terms = np.empty(len(sparsity.pattern.row)), np.empty((4, len(sparsity.slots)))
        per_block = np.empty(blocks), np.empty(blocks)
        return cls(start.copy(), factor, *per_block, terms, np.empty((2, len(start))))


@routine
def find_modes(sparsity: Sparsity, f: Integrand, mode: Mode, span: tuple[int, int]) -> bool:
    """Fill in ``mode`` for a range of blocks, starting from its effects. False on any failure."""
    for block in range(span[0], span[1]):
        mode.value[block] = _search(sparsity, f, mode, block)
        if math.isnan(mode.value[block]):
            return False
        total, product = 0.0, 1.0
        for j in range(sparsity.block_effects[block], sparsity.block_effects[block + 1]):
            product *= mode.factor[sparsity.pattern.pointer[j]]
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
        mode.log_determinant[block] = total + math.log(product)
    return True


@inlined
def _search(sparsity: Sparsity, f: Integrand, mode: Mode, block: int) -> float:
    """Newton's method, halving any step that overflows or goes downhill."""
    first, last = unsigned(sparsity.block_effects[block]), sparsity.block_effects[block + 1]
    u, base, step, best, decrement = mode.effects, mode.work[0], mode.work[1], -np.inf, np.inf
    for j in range(first, last):
        base[j], step[j] = 0.0, 0.0  # where to go if the last parameters' mode is no guide
    for _ in range(MOST_STEPS):
        value = _evaluate(sparsity, f, mode, block)
        if not (value > best - 1e-12 * abs(best) or decrement < NEAR):
            for j in range(first, last):
                step[j] *= 0.5
                u[j] = base[j] + step[j]
            continue
        _differentiate(sparsity, f, mode, step, block)
        factorize(sparsity.pattern, mode.factor, first, last)
        if decrement < LAST_STEP:
            return value
        solve_lower(sparsity.pattern, mode.factor, step, first, last)
        best, decrement = value, 0.0
        for j in range(first, last):
            decrement += step[j] * step[j]
        if decrement < EXACT:
            return value
        if not decrement < np.inf:
            break
        solve_upper(sparsity.pattern, mode.factor, step, first, last)
        for j in range(first, last):
            base[j] = u[j]
            u[j] += step[j]
    return np.nan


@inlined
def innovation(sparsity: Sparsity, f: Integrand, u: Floats, j: int) -> float:
    previous = sparsity.previous[j]
    return float(u[j] if previous < 0 else u[j] - f.decay[j] * u[previous])


@inlined
def _evaluate(sparsity: Sparsity, f: Integrand, mode: Mode, block: int) -> float:
    index, u, by_lane = sparsity.slots, mode.effects, splat(0.0)
    start, stop = unsigned(sparsity.block_rows[block]), sparsity.block_rows[block + 1]
    if index.shape[1] == 2:  # the commonest width gets loops that the compiler can unroll
        _predict(index, f, mode, start, stop, 2)
    else:
        _predict(index, f, mode, start, stop, index.shape[1])
    fill_terms(f.family, f.outcome[start:stop], f.trials[start:stop], mode.terms, start)
    for row in range(start, stop, LANES):
        weight = load_first(f.weights, row, stop - row)
        by_lane += weight * load_first(mode.terms, (VALUE, row), stop - row)
    total = lane_sum(by_lane)
    for j in range(unsigned(sparsity.block_effects[block]), sparsity.block_effects[block + 1]):
        own = innovation(sparsity, f, u, j)
        total -= 0.5 * f.precision[j] * own * own
    return total


@inlined
def _predict(index: Ints, f: Integrand, mode: Mode, start: int, stop: int, width: int) -> None:
    for row in range(start, stop):
        eta = f.predictor[row]
        for a in range(width):
            eta += f.loading[row, a] * mode.effects[unsigned(index[row, a])]
        mode.terms[VALUE, row] = eta


@inlined
def _differentiate(
    sparsity: Sparsity, f: Integrand, mode: Mode, gradient: Floats, block: int
) -> None:
    """Fill in the gradient of f, and minus its Hessian in the place of the factor."""
    first, last = unsigned(sparsity.block_effects[block]), sparsity.block_effects[block + 1]
    index, pointer, hessian = sparsity.slots, sparsity.pattern.pointer, mode.factor
    for entry in range(unsigned(pointer[first]), pointer[last]):
        hessian[entry] = 0.0
    for j in range(first, last):
        pull = f.precision[j] * innovation(sparsity, f, mode.effects, j)
        gradient[j], hessian[pointer[j]], previous = -pull, f.precision[j], sparsity.previous[j]
        if previous >= 0:
            gradient[previous] += f.decay[j] * pull
            hessian[pointer[previous]] += f.precision[j] * f.decay[j] * f.decay[j]
            hessian[sparsity.link[j]] -= f.precision[j] * f.decay[j]
    if index.shape[1] == 2:
        _add_rows(sparsity, f, mode, gradient, block, 2)
    else:
        _add_rows(sparsity, f, mode, gradient, block, index.shape[1])


@inlined
def _add_rows(
    sparsity: Sparsity, f: Integrand, mode: Mode, gradient: Floats, block: int, width: int
) -> None:
    index, hessian = sparsity.slots, mode.factor
    for row in range(unsigned(sparsity.block_rows[block]), sparsity.block_rows[block + 1]):
        slope = f.weights[row] * mode.terms[SLOPE, row]
        curvature, pair = f.weights[row] * mode.terms[CURVATURE, row], 0
        for a in range(width):
            loading = f.loading[row, a]
            gradient[unsigned(index[row, a])] += slope * loading
            for b in range(a + 1):
                at = unsigned(sparsity.place[row, unsigned(pair + b)])
                hessian[at] += curvature * loading * f.loading[row, b]
            pair += a + 1
