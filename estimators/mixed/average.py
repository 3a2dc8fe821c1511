"""A cheap guess of the information, which saves a search its first dozen steps.

This is the average information of Gilmour, Thompson and Cullis (1995), for the linear model that
touches ours at the mode. An entry of the root acts there like the coefficient of a regressor: its
column of the design, times the effect that it scales.
"""

import math

import numpy as np

from ..arrays import Floats
from ..densities import CURVATURE
from ..numerics.jit import routine
from ..numerics.memory import unsigned
from ..numerics.moments import cross_products
from ..numerics.quasi_newton import make_positive
from ..numerics.sparse import solve_lower
from .layout import Sparsity
from .marginal import Marginal
from .mode import Integrand, Mode


def average_information(marginal: Marginal, working: Floats) -> Floats:
    """For a model without an autoregression or a residual variance."""
    general, sparsity, size = marginal.general, marginal.layout.sparsity, marginal.spread.start
    with np.errstate(all="ignore"):
        f, mode = general.at(working)
        columns = np.zeros((len(f.outcome), len(working)))
        columns[:, :size] = general.regressors
        for column, slot, parameter in marginal.variances.entries.tolist():
            effect = math.sqrt(2) * mode.effects.take(sparsity.slots[:, slot])
            columns[:, size + parameter] += general.design[:, column] * effect
        absorbed, curvature = np.zeros((len(working), len(mode.effects))), mode.terms[CURVATURE]
        _absorb(sparsity, f, mode, columns, absorbed)
        whole = cross_products(columns, f.weights, curvature, curvature)[1]
        return make_positive(whole - absorbed @ absorbed.T)


@routine
def _absorb(sparsity: Sparsity, f: Integrand, mode: Mode, columns: Floats, out: Floats) -> None:
    """The square of a row of ``out`` is the part of a column's information that effects take."""
    for row in range(len(columns)):
        for a in range(sparsity.slots.shape[1]):
            weight = f.weights[row] * mode.terms[CURVATURE, row] * f.loading[row, a]
            for j in range(len(out)):
                out[j, unsigned(sparsity.slots[row, a])] += weight * columns[row, j]
    for j in range(len(out)):
        solve_lower(sparsity.pattern, mode.factor, out[j], 0, out.shape[1])
