"""What candidates are ranked by. Both leave out constants, and give -inf where they overflow."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints
from ..families import density_terms
from ..mixed.adjoint import Adjoint
from ..mixed.integrate import Points, integrate
from ..mixed.layout import Sparsity
from ..mixed.marginal import Marginal
from ..mixed.mode import Integrand, find_modes
from ..mixed.rules import Rule
from ..numerics.jit import kernel

Objective = Callable[[Floats, Floats], Floats]
"""From the candidates' coefficients and roots to their values."""


def marginal_likelihood(marginal: Marginal, rule: Rule) -> Objective:
    """Every candidate is integrated with the same random numbers, about its own modes."""
    assert rule.points is not None and rule.gaussian is not None
    model = (marginal.layout.sparsity, marginal.integrand(marginal.start), *_arrays(marginal))
    sampler = (rule.points, 1 - rule.gaussian.sum(axis=1), Adjoint.zero(marginal.layout), False)
    return lambda coefficients, roots: _marginal(*model, coefficients, roots, *sampler)


def one_draw(marginal: Marginal, rng: np.random.Generator) -> Objective:
    """Algorithm 2: the likelihood given one new draw of all the effects."""
    model = (marginal.layout.sparsity.slots, marginal.integrand(marginal.start), *_arrays(marginal))
    return lambda coefficients, roots: _conditional(*model, coefficients, roots, rng)


def _arrays(marginal: Marginal) -> tuple[Floats, Floats, Floats]:
    arrays = (marginal.regressors, marginal.offset, marginal.design)
    regressors, offset, design = map(np.ascontiguousarray, arrays)
    return regressors, offset, design


@kernel
def _move(
    f: Integrand, regressors: Floats, offset: Floats, design: Floats, slopes: Floats, root: Floats
) -> None:
    """Set the integrand to one candidate."""
    for row in range(len(offset)):
        eta = offset[row]
        for j in range(len(slopes)):
            eta += regressors[row, j] * slopes[j]
        f.predictor[row] = eta
        for a in range(len(root)):
            loading = 0.0
            for b in range(a, len(root)):
                loading += design[row, b] * root[b, a]
            f.loading[row, a] = loading


@kernel
def _marginal(
    sparsity: Sparsity,
    f: Integrand,
    regressors: Floats,
    offset: Floats,
    design: Floats,
    coefficients: Floats,
    roots: Floats,
    points: Points,
    control: Floats,
    unused: Adjoint,
    gradient: bool,  # always false; as a constant it would compile `integrate` a second time
) -> Floats:
    values, start = np.full(len(roots), -np.inf), np.zeros(len(f.precision))
    for candidate in range(len(roots)):
        _move(f, regressors, offset, design, coefficients[candidate], roots[candidate])
        mode = find_modes(sparsity, f, start)
        if math.isnan(mode.value[-1]):
            continue
        sums, total = integrate(sparsity, f, mode, points, unused, gradient), 0.0
        for block in range(len(sums)):
            peak = mode.value[block]
            total += peak + math.log(math.exp(sums[block] - peak) + control[block])
        for j in range(len(start)):
            total -= math.log(mode.factor[sparsity.pattern.pointer[j]])
        if math.isfinite(total):
            values[candidate], start = total, mode.effects
    return values


@kernel
def _conditional(
    slots: Ints,
    f: Integrand,
    regressors: Floats,
    offset: Floats,
    design: Floats,
    coefficients: Floats,
    roots: Floats,
    rng: np.random.Generator,
) -> Floats:
    values, effects = np.empty(len(roots)), np.empty(len(f.precision))
    for candidate in range(len(roots)):
        _move(f, regressors, offset, design, coefficients[candidate], roots[candidate])
        for j in range(len(effects)):
            effects[j] = rng.standard_normal()
        total = 0.0
        for row in range(len(offset)):
            eta = f.predictor[row]
            for a in range(slots.shape[1]):
                eta += f.loading[row, a] * effects[slots[row, a]]
            total += f.weights[row] * density_terms(f.family, f.outcome[row], f.trials[row], eta)[0]
        values[candidate] = total if math.isfinite(total) else -np.inf
    return values
