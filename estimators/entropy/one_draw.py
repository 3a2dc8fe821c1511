"""Algorithm 2's objective: the likelihood given one new draw of all the effects."""

import numpy as np

from ..arrays import Floats, Ints
from ..mixed.lane_densities import densities
from ..mixed.marginal import Marginal
from ..mixed.mode import Integrand
from ..numerics.jit import kernel
from ..numerics.lanes import LANES, load, splat, store
from .objectives import Objective, model_arrays


def one_draw(marginal: Marginal, rng: np.random.Generator) -> Objective:
    f = marginal.integrand(marginal.start)
    model = (marginal.layout.sparsity.slots, f, *model_arrays(marginal))

    def objective(coefficients: Floats, roots: Floats) -> Floats:
        values = np.empty(len(roots) + -len(roots) % LANES)
        step = LANES * max(1, 2**16 // len(f.precision))  # so that the draws take a few megabytes
        for first in range(0, len(roots), step):
            part = slice(first, first + step)
            effects = rng.standard_normal((len(roots[part]), len(f.precision)))
            candidates = map(_in_lanes, (coefficients[part], roots[part], effects))
            _conditional(*model, *candidates, values[part].reshape(-1, LANES))
        return np.where(np.isfinite(values), values, -np.inf)[: len(roots)]

    return objective


def _in_lanes(candidates: Floats) -> Floats:
    """From (candidate, ...) to (batch, ..., lane). The last batch is filled up with repeats."""
    batches = np.resize(candidates, (-(-len(candidates) // LANES), LANES, *candidates.shape[1:]))
    return np.ascontiguousarray(np.moveaxis(batches, 1, -1))


@kernel
def _conditional(
    slots: Ints,
    f: Integrand,
    regressors: Floats,
    offset: Floats,
    design: Floats,
    coefficients: Floats,
    roots: Floats,
    effects: Floats,
    values: Floats,
) -> None:
    terms, unused = np.empty((len(offset), LANES)), np.empty((len(offset), LANES))
    for batch in range(len(values)):
        for row in range(len(offset)):
            eta = splat(offset[row])
            for j in range(regressors.shape[1]):
                eta = eta + regressors[row, j] * load(coefficients, (batch, j))
            for a in range(slots.shape[1]):
                loading = splat(0.0)
                for b in range(a, slots.shape[1]):
                    loading = loading + design[row, b] * load(roots, (batch, b, a))
                eta = eta + loading * load(effects, (batch, slots[row, a]))
            store(terms, row, eta)
        densities(f.family, f.outcome, f.trials, terms, unused)
        total = splat(0.0)
        for row in range(len(offset)):
            total = total + f.weights[row] * load(terms, row)
        store(values, batch, total)
