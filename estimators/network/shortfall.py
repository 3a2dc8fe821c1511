"""How far expectation propagation's estimates lie from the exact ones.

Its likelihood takes the effects' posterior for normal. To second order, the error is a sum over
pairs of rows in a cell, of products of their standardised third and fourth cumulants. It matters
for large variances with few rows or rare events, and its slopes tell how it moves the estimates.
"""

import numpy as np

from ..arrays import Floats
from .em import State
from .expectations import PRECISE, Propagation
from .louis import Moves, row_cumulants
from .sites import approximate

_STEP = 0.01


def shortfall(propagation: Propagation, state: State, moves: Moves) -> tuple[float, Floats]:
    """What the exact log-likelihood adds, and its score in the coefficients and the moves.

    They are a guide, not a correction.
    """
    portfolio, cells = propagation.portfolio, propagation.cells
    predictor = portfolio.predictor(state.coefficients)

    def error(shift: float, stretch: float) -> Floats:
        covariance = (1 + stretch) * state.covariance
        found = approximate(cells, predictor + shift, covariance, propagation.sites, PRECISE)
        variance = (cells.project(found.covariance) * cells.loadings).sum(axis=1)
        third, fourth = (cells.sum(k) ** 2 - cells.sum(k**2) for k in row_cumulants(found))
        return portfolio.weigh_cells(third * variance**3 / 12 + fourth * variance**4 / 48)

    here = error(0.0, 0.0)
    in_level, in_log_variance = ((error(*at) - here) / _STEP for at in _STEP * np.eye(2))
    loadings = cells.loadings @ state.root
    variance = (loadings**2).sum(axis=1)
    weights = 2 * in_log_variance / np.where(variance > 0, variance, 1.0)
    in_root = (cells.loadings.T * weights) @ loadings
    in_moves = (in_root[moves.row] * moves.vector).sum(axis=1)
    in_coefficients = cells.spread(in_level / cells.sizes) @ portfolio.groups.regressors
    return float(here.sum()), np.append(in_coefficients, in_moves)
