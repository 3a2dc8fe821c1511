"""Iterating the sites to their fixed point, and the log-likelihood and score that it gives."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...densities import CURVATURE, SLOPE, row_terms
from ...numerics import threads
from ...numerics.lanes import LANES
from ..adjoint import Adjoint
from ..mode import Integrand
from .cells import Cells
from .centres import Centres
from .normal import (
    CENTRE_VARIANCE,
    COVARIANCE,
    NO_CENTRES,
    PRECISION,
    SHIFT,
    VARIANCE,
    Normal,
    combine_sites,
    expected_score,
    innovations,
)
from .sites import update_cells
from .stars import Stars, update_stars

_SWEEPS = 150
_MEMORY = 4  # of Anderson's acceleration
_SETBACK = 4.0  # times the least misfit so far
_MOST_DAMPING = 0.01
_NOISE = 30  # times the tolerance, which serves once the sites have stopped improving
_LEAST_PRECISION = 0.1


class FixedPoint(NamedTuple):
    sites: Floats
    normal: Normal
    log_scale: Floats  # (cell,)
    centres: Floats


class _Starred(NamedTuple):
    stars: Stars
    centres: Centres
    plain: "Propagation"


class Propagation:
    """One approximation: with a site for each cell, unless it is made by ``with_stars``."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self._starred: _Starred | None = None
        self._starts = _WarmStarts()
        self._moments = np.empty((0, 0))
        self._parts = threads.divide(np.arange(1, -(-len(cells) // LANES) + 1), 8.0 * LANES)

    def with_stars(self, grouping: Ints, centres: Centres) -> "Propagation":
        """One with a site for each group of cells, whose first start is this one's sites."""
        stars = Stars(grouping.argsort(kind="stable"), np.bincount(grouping + 1).cumsum())
        other = Propagation(self.cells)
        other._starred = _Starred(stars, centres, self)
        other._parts = threads.divide(stars.pointer[1:], 64.0)
        return other

    def solve(self, f: Integrand, working: Floats, tolerance: float) -> FixedPoint | None:
        """Until a sweep changes the sites by a relative ``tolerance``, in root mean square."""
        start = self._starts.predict(working)
        found = None if start is None else self._iterate(f, start, tolerance)
        if found is None and (start := self._fresh_start(f, working)) is not None:
            found = self._iterate(f, start, tolerance)
        if found is not None:
            self._starts.record(working, found.sites)
            self._moments = found.normal.moments
        return found

    @property
    def unexplained_share(self) -> float:
        """Of the predictors' posterior variance at the last solution: what the centres leave."""
        moments = self._moments
        explained = (moments[COVARIANCE] ** 2 / moments[CENTRE_VARIANCE]).sum()
        return float(1 - explained / moments[VARIANCE].sum()) if explained else 1.0

    def log_integrals(self, f: Integrand, found: FixedPoint) -> tuple[Floats, Floats]:
        """Each block's log-integrand at the mean, and the log-determinant of its factor."""
        sparsity = self.cells.sparsity
        first_effects = sparsity.block_effects[:-1]
        prior = -0.5 * f.precision * innovations(sparsity, f, found.normal.mean) ** 2
        value = np.add.reduceat(found.log_scale, sparsity.block_rows[:-1])
        value += np.add.reduceat(prior, first_effects)
        pivots = found.normal.factor[sparsity.pattern.pointer[:-1]]
        return value, np.add.reduceat(np.log(pivots), first_effects)

    def adjoint(self, f: Integrand, found: FixedPoint) -> Adjoint:
        sparsity = self.cells.sparsity
        adjoint, in_centres = expected_score(sparsity, f, found.sites, found.centres, found.normal)
        if self._starred is not None:
            self._starred.centres.pull_back(f.loading, in_centres, adjoint.loading)
        return adjoint

    def _fresh_start(self, f: Integrand, working: Floats) -> Floats | None:
        if self._starred is None:
            return _sites_at_mode(self.cells, f, working)
        found = self._starred.plain.solve(f, working, 1e-2)
        if found is None:
            return None
        return np.vstack([found.sites, np.zeros((3, len(self.cells)))])

    def _sweep(self, f: Integrand, sites: Floats, centres: Floats) -> tuple[FixedPoint, Floats]:
        """All sites are updated from one normal approximation."""
        normal = combine_sites(self.cells, f, sites, centres)
        updated = np.empty_like(sites)
        log_scale = np.empty(len(self.cells))
        if self._starred is None:
            update = partial(update_cells, f)
        else:
            update = partial(update_stars, f, self._starred.stars)
        threads.each(partial(update, sites, normal.moments, updated, log_scale), self._parts)
        return FixedPoint(sites, normal, log_scale, centres), updated

    def _iterate(self, f: Integrand, sites: Floats, tolerance: float) -> FixedPoint | None:
        """After a step that leaves no proper cavity, or a much larger misfit, steps are damped.

        Sites that are updated together overshoot where many of them bear on one vague effect.
        """
        centres = NO_CENTRES if self._starred is None else self._starred.centres.at(f.loading)
        found, updated = self._sweep(f, sites, centres)
        # A change matters beside the site's own precision, or beside that of its predictor.
        scale = 1 / (_LEAST_PRECISION + np.abs(sites[PRECISION]))
        scale = np.maximum(scale, found.normal.moments[VARIANCE])
        anderson = _Anderson()
        damping = 1.0
        best = math.inf
        safe = (sites, updated)
        for sweep in range(_SWEEPS):
            residual = ((updated - sites) * scale).ravel()
            misfit = math.sqrt(residual @ residual / len(self.cells))
            if not math.isfinite(found.log_scale.sum()):
                misfit = math.nan
            if misfit < tolerance or best <= misfit < _NOISE * tolerance:
                return found
            if misfit < _SETBACK * best:
                if misfit < best:
                    best, safe = misfit, (sites, updated)
                updated = sites + damping * (updated - sites)
                sites = anderson.extrapolate(updated, residual) if sweep else updated
            elif sweep and damping > _MOST_DAMPING:
                anderson = _Anderson()
                damping /= 2
                sites = safe[0] + damping * (safe[1] - safe[0])
            else:
                return None
            found, updated = self._sweep(f, sites, centres)
        return None


class _WarmStarts:
    """The last sites. Differences move one parameter at a time, and start from their centre's."""

    def __init__(self) -> None:
        self._centre: tuple[Floats, Floats] | None = None  # the parameters, and their sites
        self._beside: tuple[Floats, Floats] | None = None  # a move from there, and the sites' move

    def record(self, working: Floats, sites: Floats) -> None:
        if self._centre is not None and np.count_nonzero(working - self._centre[0]) == 1:
            self._beside = (working - self._centre[0], sites - self._centre[1])
        else:
            self._centre, self._beside = (working.copy(), sites), None

    def predict(self, working: Floats) -> Floats | None:
        if self._centre is None:
            return None
        point, sites = self._centre
        if self._beside is not None and np.allclose(point - working, self._beside[0], atol=1e-12):
            return sites - self._beside[1]
        return sites


class _Anderson:
    """The mixture of the last few updates whose residuals cancel best."""

    def __init__(self) -> None:
        self._updates: list[Floats] = []
        self._residuals: list[Floats] = []
        self._products = np.empty((0, 0))

    def extrapolate(self, updated: Floats, residual: Floats) -> Floats:
        self._updates = [*self._updates[-_MEMORY:], updated]
        self._residuals = [*self._residuals[-_MEMORY:], residual]
        size = len(self._updates)
        products = np.empty((size, size))
        products[:-1, :-1] = self._products[-_MEMORY:, -_MEMORY:]
        products[-1] = products[:, -1] = [other @ residual for other in self._residuals]
        self._products = products
        shares = np.linalg.solve(products + 1e-8 * np.diag(products.diagonal()), np.ones(size))
        shares /= shares.sum()
        mixture = shares[0] * self._updates[0]
        for share, update in zip(shares[1:], self._updates[1:], strict=True):
            mixture += share * update
        return np.asarray(mixture)


def _sites_at_mode(cells: Cells, f: Integrand, working: Floats) -> Floats:
    """Laplace's approximation, as sites. Its search for the mode cannot diverge."""
    mode = cells.marginal.general.mode(working)
    predictor = f.predictor + (f.loading * mode.effects[cells.sparsity.slots]).sum(axis=1)
    terms = f.weights * row_terms(f.family, f.outcome, f.trials, predictor)
    sites = np.empty((2, len(cells)))
    sites[PRECISION] = terms[CURVATURE]
    sites[SHIFT] = terms[SLOPE] + terms[CURVATURE] * predictor
    return sites
