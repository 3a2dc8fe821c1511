"""The observed information by Louis's identity (3.19), in one pass over the rows.

With the latent values as the complete data, the identity needs their cumulants given the outcomes,
up to the fourth. The second come from the normal approximation. The third and fourth are each row's
own, those of a truncated normal, carried to the other rows through the effects.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Floats, Ints
from .cells import Portfolio
from .sites import Posterior

_AT_ONCE = 4_000_000  # numbers in a temporary array


class Moves(NamedTuple):
    """Changes of the root of the effects' covariance matrix, each adding a vector to one row."""

    row: Ints  # (move,)
    vector: Floats  # (move, effect)


class Curvature(NamedTuple):
    """In the coefficients, and then the moves."""

    observed: Floats
    expected: Floats  # of the normal approximation alone, which cannot fail to be positive
    scores: Floats  # (region, parameter)


def louis(portfolio: Portfolio, found: Posterior, root: Floats, moves: Moves) -> Curvature:
    groups, cells = portfolio
    x, lead, along = groups.regressors, moves.row, moves.vector @ root.T
    # A move changes the covariance matrix by  e_lead along' + along e_lead'.
    weighted = x * found.precision[:, None]
    gram, mixed = cells.gram(cells.sum(found.precision)), cells.crossed(cells.sum(weighted))
    shrink = np.eye(len(root)) - gram @ found.covariance
    precision, pull = shrink @ gram, cells.crossed(cells.sum(found.slope)[:, None])[:, :, 0]
    absorbed = cells.project(found.covariance @ mixed)
    own = groups.weigh_rows(weighted).T @ x
    own -= portfolio.weigh_cells(cells.sum(weighted)).T @ absorbed
    counted = groups.weigh(precision)  # sampling weights enter each product once
    mixed = groups.weigh(mixed)

    pull_lead, pull_along = pull[:, lead], pull @ along.T
    # Each move's change of the covariance matrix, times the pull: (region, effect, move).
    expected, squares = np.zeros((2, len(lead), len(lead)))
    cross = np.zeros((x.shape[1], len(lead)))
    for part in _parts(cells.regions, len(lead) ** 2):
        turned = precision[part] @ along.T
        halves = turned[:, lead]
        expected += (counted[part][:, lead][:, :, lead] * (along @ turned)).sum(axis=0)
        expected += ((counted[part][:, lead] @ along.T) * halves.mT).sum(axis=0)
        pushed = along.T * pull_lead[part, None]
        pushed[:, lead, np.arange(len(lead))] += pull_along[part]
        squares += np.tensordot(pushed, counted[part] @ pushed, ((0, 1), (0, 1)))
        cross += np.tensordot(shrink[part] @ mixed[part], pushed, ((0, 1), (0, 1)))
    spread = squares - expected

    third, fourth = _cumulants(portfolio, found)
    skew, reach = cells.sum(third), cells.project(shrink.mT)
    skew_x = cells.sum(x * third[:, None]) - skew[:, None] * absorbed
    skew, skew_x, fourth = map(portfolio.weigh_cells, (skew, skew_x, fourth))
    region = np.repeat(np.arange(cells.regions), np.diff(cells.region_edges))
    for part in _parts(len(skew), len(lead)):
        on_lead, on_along = reach[part][:, lead], reach[part] @ along.T
        square = on_lead * on_along
        linear = on_lead * pull_along[region[part]] + on_along * pull_lead[region[part]]
        product = (square.T * skew[part]) @ linear
        spread -= product + product.T + (square.T * fourth[part]) @ square
        cross -= skew_x[part].T @ square

    # On a boundary the gradient does not vanish, and so the root's own curvature counts.
    values, axes = np.linalg.eigh(root @ root.T)
    null = axes[:, values < 1e-12 * max(values[-1], 1.0)]
    excess = null.T @ (groups.weigh(pull).T @ pull - counted.sum(axis=0)) @ null
    bend = (null @ excess @ null.T)[lead][:, lead] * (moves.vector @ moves.vector.T)
    traces = np.einsum("rka,ka->rk", precision[:, lead], along)
    return Curvature(
        np.block([[own, cross], [cross.T, spread - bend]]),
        block_diag(own, expected),
        np.hstack([groups.sum(x * found.slope[:, None]), pull_lead * pull_along - traces]),
    )


def row_cumulants(found: Posterior) -> tuple[Floats, Floats]:
    """The third and fourth of each row's effect, over that power of its posterior variance."""
    scale = np.sqrt(1 + found.cavity_variance)
    z, mills = found.cavity_mean / scale, found.slope * scale
    curvature = mills * (mills + z)
    third = curvature * (mills + z) - mills * (1 - curvature)
    fourth = 2 * curvature * (1 - curvature) - third * (2 * mills + z)
    gain = (1 + found.precision * found.cavity_variance) / scale
    return third * gain**3, fourth * gain**4


def _cumulants(portfolio: Portfolio, found: Posterior) -> tuple[Floats, Floats]:
    """Each row's third, and each cell's fourth, with what pairs of its rows' third add to it."""
    cells, (third, fourth) = portfolio.cells, row_cumulants(found)
    variance = (cells.project(found.covariance) * cells.loadings).sum(axis=1)
    return third, cells.sum(fourth) + 3 * variance * (cells.sum(third) ** 2 - cells.sum(third**2))


def _parts(count: int, size: int) -> list[slice]:
    step = max(1, _AT_ONCE // size)
    return [slice(start, start + step) for start in range(0, count, step)]
