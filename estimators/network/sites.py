"""A normal approximation to each region's posterior, with one normal factor, a site, for each row.

Take a row's site away, and its effect s is left with a mean and a variance: the cavity. The row's
probit, averaged over that, is again a probit, whose slope and curvature give the new site. That is
expectation propagation. The mean field (3.11) is the same with another cavity variance, that of s
given the other rows' latent values; its sites are then Newton's method for the recursion (3.14).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..arrays import Floats
from ..families import PROBIT, log_probability
from ..numerics.jit import inlined, kernel
from .cells import Cells

_SWEEPS = 500
_PATIENCE = 30  # sweeps, after which updates are damped


class Sites(NamedTuple):
    """exp(shift f - precision f^2 / 2) in the whole linear predictor f, so they outlast a step."""

    precision: Floats  # (row,)
    shift: Floats

    @classmethod
    def flat(cls, rows: int) -> "Sites":
        return cls(np.zeros(rows), np.zeros(rows))


class Posterior(NamedTuple):
    mean: Floats  # (region, effect)
    covariance: Floats  # (region, effect, effect)
    precision: Floats  # (row,): of the sites
    cavity_mean: Floats  # (row,): of the whole linear predictor
    cavity_variance: Floats
    slope: Floats  # (row,): the log-likelihood's derivative in the row's predictor


def condition(covariance: Floats, gram: Floats) -> Floats:
    """(covariance^-1 + gram)^-1 for each region, which exists for a singular covariance too."""
    found = np.linalg.solve(np.eye(len(covariance)) + covariance @ gram, covariance[None])
    return np.ascontiguousarray((found + found.mT) / 2, dtype=np.float64)


def approximate(
    cells: Cells,
    predictor: Floats,
    covariance: Floats,
    sites: Sites,
    tolerance: float,
    cavity_variance: Floats | None = None,
) -> Posterior:
    """Refine ``sites`` in place. A ``cavity_variance`` for each cell makes this the mean field."""
    spread = condition(covariance, cells.gram(cells.sum(sites.precision)))
    pull = cells.crossed(cells.sum(sites.shift - sites.precision * predictor)[:, None])
    found = Posterior((spread @ pull)[:, :, 0], spread, *np.empty((4, len(predictor))))
    fixed = np.full(len(cells.loadings), -1.0) if cavity_variance is None else cavity_variance
    if not _refine(cells, predictor, sites, found, fixed, tolerance):
        sites.precision[:], sites.shift[:] = 0.0, 0.0
        raise FloatingPointError("The approximation to the effects' posterior did not settle.")
    found.precision[:] = sites.precision
    return found


def log_likelihoods(
    cells: Cells, predictor: Floats, covariance: Floats, found: Posterior
) -> Floats:
    """Each region's, by expectation propagation: the sites' integral, each scaled to its row's."""
    variance, precision, slope = found.cavity_variance, found.precision, found.slope
    rows = log_ndtr((2 * cells.outcome - 1) * found.cavity_mean / np.sqrt(1 + variance))
    rows += np.log1p(precision * variance) / 2
    rows -= slope * (found.cavity_mean - predictor) / 2
    crossed = covariance @ cells.gram(cells.sum(precision))
    by_region = np.add.reduceat(cells.sum(rows), cells.region_edges[:-1])
    return np.asarray(by_region - np.linalg.slogdet(np.eye(len(covariance)) + crossed)[1] / 2)


@kernel
def _refine(
    cells: Cells, predictor: Floats, sites: Sites, found: Posterior, fixed: Floats, tolerance: float
) -> bool:
    along = np.empty(cells.loadings.shape[1])
    for region in range(len(found.mean)):
        for sweep in range(_SWEEPS):
            change, damping = 0.0, 1.0 if sweep < _PATIENCE else 0.5
            for cell in range(cells.region_edges[region], cells.region_edges[region + 1]):
                change += _update_cell(
                    cells, predictor, sites, found, fixed[cell], damping, along, region, cell
                )
            if change < tolerance * tolerance:
                break
            if sweep == _SWEEPS - 1 or not math.isfinite(change):
                return False
    return True


@inlined
def _update_cell(
    cells: Cells,
    predictor: Floats,
    sites: Sites,
    found: Posterior,
    fixed: float,
    damping: float,
    along: Floats,
    region: int,
    cell: int,
) -> float:
    """Its rows one after another, then the region's effects. Returns the sites' squared change."""
    effects, first_mean, first_variance = len(along), 0.0, 0.0
    along[:] = 0.0
    for a in range(effects):
        loading = cells.loadings[cell, a]
        first_mean += loading * found.mean[region, a]
        for b in range(effects if loading else 0):
            along[b] += loading * found.covariance[region, a, b]
    for a in range(effects):
        first_variance += cells.loadings[cell, a] * along[a]

    mean, variance, gained, pulled, change = first_mean, first_variance, 0.0, 0.0, 0.0
    for row in range(cells.row_edges[cell], cells.row_edges[cell + 1]):
        precision, level = sites.precision[row], predictor[row] + mean
        slope = sites.shift[row] - precision * level
        spread = variance / (1.0 - precision * variance) if fixed < 0 else fixed
        centre, scale = level - spread * slope, 1.0 / math.sqrt(1.0 + spread)
        _, steep, curved = log_probability(PROBIT, cells.outcome[row], centre * scale)
        steep, curved = steep * scale, curved * scale * scale
        found.cavity_mean[row], found.cavity_variance[row], found.slope[row] = centre, spread, steep
        wanted = curved / (1.0 - spread * curved)
        more = damping * (wanted - precision)
        steeper = damping * (steep + wanted * (centre + spread * steep - level) - slope)
        sites.precision[row] += more
        sites.shift[row] += steeper + more * level
        gained, pulled = gained + more, pulled + steeper + more * (mean - first_mean)
        variance /= 1.0 + more * variance
        mean += variance * steeper
        change += more * more + steeper * steeper

    shrink = 1.0 / (1.0 + gained * first_variance)
    for a in range(effects):
        found.mean[region, a] += along[a] * pulled * shrink
        factor = along[a] * gained * shrink
        for b in range(effects):
            found.covariance[region, a, b] -= factor * along[b]
    return change
