"""Algorithm 2's objective: the likelihood given one new draw of all the effects."""

from typing import NamedTuple

import numpy as np

from ..arrays import BATCH_ROWS, Floats, Ints, batches
from ..densities import lane_terms
from ..mixed.marginal import Marginal
from ..numerics.jit import routine
from ..numerics.lanes import LANES, splat
from ..numerics.memory import load, load_first, scratch, store, store_first, unsigned
from .objectives import Objective


class Rows(NamedTuple):
    family: int
    outcome: Floats  # (row,)
    trials: Floats
    weights: Floats
    offset: Floats
    regressors: Floats  # (row, coefficient)
    design: Floats  # (row, slot)
    slots: Ints  # (row, slot): the effect that the design multiplies
    first_use: Ints  # (effect,): where the effect first stands among the flattened slots


def one_draw(marginal: Marginal, rng: np.random.Generator) -> Objective:
    general, slots = marginal.general, marginal.layout.sparsity.slots
    f, first_use = general.integrand(marginal.start), np.unique(slots, return_index=True)[1]
    observed = (f.family, f.outcome, f.trials, f.weights)
    rows = Rows(*observed, general.offset, general.regressors, general.design, slots, first_use)
    effects = len(first_use)

    def objective(coefficients: Floats, roots: Floats) -> Floats:
        values, room = np.empty(len(roots)), scratch(coefficients.shape[1:], (effects,))
        for own in batches(len(roots), LANES * max(1, BATCH_ROWS // (LANES * effects))):
            standard = rng.standard_normal((effects, len(values[own])))
            slopes, factors = (np.moveaxis(one[own], 0, -1).copy() for one in (coefficients, roots))
            _conditional(rows, slopes, factors, standard, room[0], room[1], values[own])
        return values

    return objective


@routine
def _conditional(
    rows: Rows,
    coefficients: Floats,
    roots: Floats,
    standard: Floats,
    slopes: Floats,
    effects: Floats,
    values: Floats,
) -> None:
    """The candidate is the last axis, and eight go through the rows together.

    ``slopes`` and ``effects`` are room for those of the eight.
    """
    width = rows.slots.shape[1]
    for first in range(0, len(values), LANES):
        count = len(values) - first
        for j in range(len(slopes)):
            store(slopes, j, load_first(coefficients, (j, first), count))
        for effect in range(len(effects)):
            # The root joins only effects of one group, so any row of that group names them.
            row, b = divmod(rows.first_use[effect], width)
            scaled = splat(0.0)
            for a in range(b + 1):
                draw = load_first(standard, (rows.slots[row, a], first), count)
                scaled += load_first(roots, (b, a, first), count) * draw
            store(effects, effect, scaled)
        total = splat(0.0)
        for row in range(len(rows.outcome)):
            eta = splat(rows.offset[row])
            for j in range(len(slopes)):
                eta += rows.regressors[row, j] * load(slopes, j)
            for b in range(width):
                eta += rows.design[row, b] * load(effects, unsigned(rows.slots[row, b]))
            found = lane_terms(rows.family, splat(rows.outcome[row]), splat(rows.trials[row]), eta)
            total += rows.weights[row] * found.value
        store_first(values, first, count, total)
