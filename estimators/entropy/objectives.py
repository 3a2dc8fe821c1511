"""What candidates are ranked by. Constants may be left out, and an overflow gives -inf."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import BATCH_ROWS, Floats, Ints, batches
from ..densities import ORIGIN, VALUE, fill_terms
from ..mixed.adjoint import Adjoint
from ..mixed.integrate import integrate
from ..mixed.marginal import Marginal
from ..mixed.mode import Integrand, Mode, find_modes
from ..mixed.rules import Rule
from ..numerics.jit import routine
from ..numerics.memory import unsigned

_MANY_ROWS = 1000  # from here on, groups side by side repay the longer way to their kernel

Objective = Callable[[Floats, Floats], Floats]
"""From the candidates' coefficients and roots to their values."""


def marginal_likelihood(marginal: Marginal, rule: Rule) -> Objective:
    """Every candidate is integrated with the same random numbers, about its own modes."""
    if marginal.packed and len(marginal.layout.order) >= _MANY_ROWS:
        return partial(_in_turn, marginal, rule)
    layout, general, points = marginal.layout, marginal.general, rule.points
    assert points is not None
    sparsity, f, span = layout.sparsity, general.integrand(marginal.start), (0, layout.blocks)
    arrays = (general.regressors, general.offset, general.design)
    unused = Adjoint.zero(layout)

    def objective(coefficients: Floats, roots: Floats) -> Floats:
        mode = Mode.about(sparsity, np.zeros(len(f.precision)))
        at_modes, logs, determinants = np.full((3, len(roots), layout.blocks), np.nan)
        for candidate, (slopes, root) in enumerate(zip(coefficients, roots, strict=True)):
            _move(f, *arrays, slopes, root)
            if find_modes(sparsity, f, mode, span):
                integrate(sparsity, f, mode, points, unused, False, logs[candidate], span)
                at_modes[candidate], determinants[candidate] = mode.value, mode.log_determinant
            else:
                mode.effects.fill(0.0)
        with np.errstate(all="ignore"):
            values = at_modes - determinants + np.log(np.exp(logs - at_modes) + rule.control)
        return _or_lowest(values.sum(axis=1))

    return objective


def _in_turn(marginal: Marginal, rule: Rule, coefficients: Floats, roots: Floats) -> Floats:
    points = np.hstack([coefficients, [marginal.variances.from_root(root) for root in roots]])
    return _or_lowest(np.array([marginal.evaluate(rule, at, gradient=False)[0] for at in points]))


def one_draw(marginal: Marginal, rng: np.random.Generator) -> Objective:
    """Algorithm 2: the likelihood given one new draw of all the effects."""
    general, slots = marginal.general, marginal.layout.sparsity.slots
    f, arrays = (
        general.integrand(marginal.start),
        (general.regressors, general.offset, general.design),
    )
    terms = np.empty((4, len(slots)))

    def objective(coefficients: Floats, roots: Floats) -> Floats:
        values = np.empty(len(roots))
        for own in batches(len(roots), max(1, BATCH_ROWS // len(f.precision))):
            effects = rng.standard_normal((len(roots[own]), len(f.precision)))
            _conditional(
                slots, f, *arrays, coefficients[own], roots[own], effects, terms, values[own]
            )
        return _or_lowest(values)

    return objective


def _or_lowest(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, -np.inf)


@routine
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


@routine
def _conditional(
    slots: Ints,
    f: Integrand,
    regressors: Floats,
    offset: Floats,
    design: Floats,
    coefficients: Floats,
    roots: Floats,
    effects: Floats,
    terms: Floats,
    values: Floats,
) -> None:
    for candidate in range(len(roots)):
        _move(f, regressors, offset, design, coefficients[candidate], roots[candidate])
        for row in range(len(offset)):
            eta = f.predictor[row]
            for a in range(slots.shape[1]):
                eta += f.loading[row, a] * effects[candidate, unsigned(slots[row, a])]
            terms[VALUE, row] = eta
        fill_terms(f.family, f.outcome, f.trials, terms, ORIGIN)
        total = 0.0
        for row in range(len(offset)):
            total += f.weights[row] * terms[VALUE, row]
        values[candidate] = total
