"""Hamiltonian Monte Carlo on the effects' exact posterior, with one chain in each lane.

The effects are mean + L^-T z under expectation propagation's normal approximation, and the
posterior of z is exp(-z'z / 2 + misfit), where the misfit sums the cells' log-densities less their
log-sites. The normal part moves z by an exact rotation, so only the misfit limits the step.

By Fisher's identity, the exact score is the posterior mean of the score given the effects. Letting
the effects follow the approximation as the parameters move adds a term of mean zero (Stein's
identity). What is left is the approximation's own score, plus the mean of the misfit's derivative
along that path. Only this small part is simulated.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...densities import lane_terms
from ...numerics.elementary import exp
from ...numerics.jit import inlined, routine
from ...numerics.lanes import LANES, Lanes, if_greater, lane_sum, smaller, splat
from ...numerics.memory import accumulate, load, store, unsigned
from ..layout import Sparsity
from ..mode import Integrand
from .normal import MEAN, PRECISION, SHIFT, Normal


class Target(NamedTuple):
    sparsity: Sparsity
    f: Integrand
    sites: Floats
    normal: Normal


class Chains(NamedTuple):
    """Arrays over the effects and the lanes, unless said otherwise."""

    state: Floats  # z
    proposal: Floats
    deviation: Floats  # of the effects from their mean
    force: Floats  # the misfit's gradient in z
    response: Floats  # the covariance matrix times the misfit's gradient in the effects
    residual: Floats  # (cell, lane): the misfit's derivative in the predictor

    @classmethod
    def at_mean(cls, effects: int, cells: int) -> "Chains":
        return cls._make([*np.zeros((5, effects, LANES)), np.zeros((cells, LANES))])


class Sums(NamedTuple):
    """Each lane's total over its draws of the derivatives in the integrand's terms."""

    predictor: Floats
    loading: Floats
    decay: Floats
    precision: Floats

    @classmethod
    def zero(cls, f: Integrand) -> "Sums":
        terms = (f.predictor, f.loading, f.decay, f.precision)
        return cls._make(np.zeros((*term.shape, LANES)) for term in terms)


class Moves(NamedTuple):
    """One transition's random numbers and settings, and how it went."""

    momentum: Floats  # (effect, lane)
    threshold: Floats  # (block, lane): the log of a uniform number
    step: Floats  # (block,)
    steps: Ints
    acceptance: Floats  # (block,): its probability, averaged over the lanes


@routine
def advance(
    target: Target, chains: Chains, moves: Moves, sums: Sums, span: tuple[int, int]
) -> None:
    """In a range of blocks, add the present states to ``sums``, and make one transition."""
    z, momentum = chains.proposal, moves.momentum
    for block in range(span[0], span[1]):
        first = unsigned(target.sparsity.block_effects[block])
        last = target.sparsity.block_effects[block + 1]
        for j in range(first, last):
            store(z, j, load(chains.state, j))
        step, steps = moves.step[block], moves.steps[block]
        cosine, sine = math.cos(step), math.sin(step)
        gain = splat(0.0)
        for taken in range(steps + 1):
            misfit = _differentiate(target, chains, block)
            if taken == 0:
                _add_score(target, chains, sums, block)
                gain -= misfit
            kick = step if 0 < taken < steps else 0.5 * step
            for j in range(first, last):
                before = load(momentum, j)
                after = before + kick * load(chains.force, j)
                gain -= 0.5 * (after - before) * (after + before)
                if taken < steps:
                    store(momentum, j, cosine * after - sine * load(z, j))
                    store(z, j, cosine * load(z, j) + sine * after)
        gain += misfit
        threshold = load(moves.threshold, block)
        for j in range(first, last):
            store(chains.state, j, if_greater(gain, threshold, load(z, j), load(chains.state, j)))
        chance = if_greater(gain, -math.inf, exp(smaller(0.0, gain)), 0.0)
        moves.acceptance[block] = lane_sum(chance) / LANES


@inlined
def _solve_upper(target: Target, right: Floats, solution: Floats, first: int, last: int) -> None:
    (pointer, row), factor = target.sparsity.pattern, target.normal.factor
    for j in range(last - 1, first - 1, -1):
        value = load(right, j)
        for entry in range(unsigned(pointer[j]) + 1, pointer[j + 1]):
            value -= factor[entry] * load(solution, row[entry])
        store(solution, j, value * (1.0 / factor[pointer[j]]))


@inlined
def _differentiate(target: Target, chains: Chains, block: int) -> Lanes:
    """The misfit at the proposal, and there the deviations, the residuals and the force."""
    sparsity, f, sites, normal = target
    first, last = unsigned(sparsity.block_effects[block]), sparsity.block_effects[block + 1]
    _solve_upper(target, chains.proposal, chains.deviation, first, last)
    for j in range(first, last):
        store(chains.force, j, splat(0.0))
    misfit = splat(0.0)
    for cell in range(unsigned(sparsity.block_rows[block]), sparsity.block_rows[block + 1]):
        move = splat(0.0)
        for a in range(sparsity.slots.shape[1]):
            move += f.loading[cell, a] * load(chains.deviation, sparsity.slots[cell, a])
        mean, precision = normal.moments[MEAN, cell], sites[PRECISION, cell]
        slope = sites[SHIFT, cell] - precision * mean
        terms = lane_terms(f.family, splat(f.outcome[cell]), splat(1.0), mean + move)
        misfit += f.weights[cell] * terms.value - move * (slope - 0.5 * precision * move)
        residual = f.weights[cell] * terms.slope - (slope - precision * move)
        store(chains.residual, cell, residual)
        for a in range(sparsity.slots.shape[1]):
            accumulate(chains.force, sparsity.slots[cell, a], f.loading[cell, a] * residual)
    pointer, row = sparsity.pattern
    for j in range(first, last):
        value = load(chains.force, j) * (1.0 / normal.factor[pointer[j]])
        store(chains.force, j, value)
        for entry in range(unsigned(pointer[j]) + 1, pointer[j + 1]):
            accumulate(chains.force, row[entry], -normal.factor[entry] * value)
    return misfit


@inlined
def _add_score(target: Target, chains: Chains, sums: Sums, block: int) -> None:
    """The misfit's derivatives: directly, and through the path of the effects.

    A normal distribution is carried into its neighbour if each point moves as the mode would, were
    the mode halfway between the mean and that point.
    """
    sparsity, f, sites, normal = target
    first, last = unsigned(sparsity.block_effects[block]), sparsity.block_effects[block + 1]
    deviation, response = chains.deviation, chains.response
    _solve_upper(target, chains.force, response, first, last)
    for cell in range(unsigned(sparsity.block_rows[block]), sparsity.block_rows[block + 1]):
        move = pushed = splat(0.0)
        for a in range(sparsity.slots.shape[1]):
            move += f.loading[cell, a] * load(deviation, sparsity.slots[cell, a])
            pushed += f.loading[cell, a] * load(response, sparsity.slots[cell, a])
        precision, residual = sites[PRECISION, cell], load(chains.residual, cell)
        halfway_slope = sites[SHIFT, cell] - precision * (normal.moments[MEAN, cell] + 0.5 * move)
        accumulate(sums.predictor, cell, residual - precision * pushed)
        for a in range(sparsity.slots.shape[1]):
            j = sparsity.slots[cell, a]
            direct = residual * (normal.mean[j] + load(deviation, j))
            halfway = normal.mean[j] + 0.5 * load(deviation, j)
            indirect = halfway_slope * load(response, j) - precision * pushed * halfway
            accumulate(sums.loading, (cell, a), direct + indirect)
    for j in range(first, last):
        before = sparsity.previous[j]
        if before >= 0:
            halfway = normal.mean[before] + 0.5 * load(deviation, before)
            innovation = normal.mean[j] + 0.5 * load(deviation, j) - f.decay[j] * halfway
            pushed = load(response, j) - f.decay[j] * load(response, before)
            accumulate(sums.precision, j, -innovation * pushed)
            in_decay = halfway * pushed + innovation * load(response, before)
            accumulate(sums.decay, j, f.precision[j] * in_decay)
