"""Candidates' marginal likelihoods, short of constants."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Floats
from ..mixed.adjoint import Adjoint
from ..mixed.integrate import integrate
from ..mixed.marginal import Marginal
from ..mixed.mode import Integrand, Mode, find_modes
from ..mixed.rules import Rule
from ..numerics.jit import routine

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
        return np.asarray(marginal.weigh(values.T).sum(axis=0))

    return objective


def _in_turn(marginal: Marginal, rule: Rule, coefficients: Floats, roots: Floats) -> Floats:
    points = np.hstack([coefficients, [marginal.variances.from_root(root) for root in roots]])
    return np.array([marginal.evaluate(rule, at, gradient=False)[0] for at in points])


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
