"""How much of each coefficient rests on each cluster, which says whether a sandwich can be trusted.

A cluster's score at the estimate is its noise less what the fit has absorbed. The more a
coefficient rests on a few clusters the more is absorbed, and if one cluster alone identifies it,
all is. Both are judged from a linear model with about the same information as the fit, since the
scores themselves hide exactly the clusters that matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .arrays import Bools, Floats, Ints, batches
from .numerics.jit import routine
from .numerics.moments import cross_products

_LEFT = 1e-6  # of the information in some direction: with less, one cluster holds it all
_FAINT = 1e-9  # a weight that leaves a cluster out, yet keeps its effects finite
_SUSPECT = 0.3  # a leverage, where absorbed effects pass part of it on to other clusters


class WorkingModel(NamedTuple):
    """Weighted least squares in a fit's first working coefficients, net of any effects."""

    names: tuple[str, ...]
    unscale: Floats  # from the working coefficients to those that ``names`` label
    regressors: Floats  # (row, column)
    curvature: Floats  # (row,), without the weight of the row's term
    term: Ints | None = None  # (row,): the likelihood's term; None if that is the row itself
    refit: Callable[[Floats], Floats] | None = None
    """If effects span clusters: from a factor for each row's curvature to the new regressors."""


class Leverage:
    """``weights`` and ``group`` are those of the likelihood's terms."""

    def __init__(self, model: WorkingModel, group: Ints, weights: Floats | None) -> None:
        if model.term is not None:
            group = group[model.term]
            weights = None if weights is None else weights[model.term]
        self._model = model
        self._group = group
        self._weights = np.ones(len(group)) if weights is None else weights
        self._information = model.curvature * self._weights
        whole = cross_products(model.regressors, self._weights, model.curvature, model.curvature)[1]
        factor, failed = lapack.dpotrf(whole, clean=True)
        self.known = len(whole) > 0 and not failed and bool(np.isfinite(whole).all())
        """False if the working model is singular, and so says nothing."""
        self._whiten = lapack.dtrtri(factor)[0] if self.known else factor
        self.inverse: Floats = self._whiten @ self._whiten.T

    def measure(self, sampling: bool) -> "Shares":
        model, size = self._model, len(self._whiten)
        directions = np.concatenate([self._whiten, self.inverse @ model.unscale.T], axis=1)
        noise = self._information * self._weights if sampling else self._information
        sums = np.zeros((self._group.max() + 1, size + 2))
        for rows in batches(len(noise)):
            projected = model.regressors[rows] @ directions
            _add_up(projected, self._information[rows], noise[rows], self._group[rows], sums)
        return Shares(sums[:, :size], sums[:, size], sums[:, size + 1])

    def unseen_directions(self, leverage: Floats) -> Floats:
        """The moves of the coefficients that only one cluster notices: (column, direction).

        Each has a length of one standard error in the working model.
        """
        model, found = self._model, [np.empty((len(self._whiten), 0))]
        suspect = 1 - _LEFT if model.refit is None else _SUSPECT
        for cluster in np.flatnonzero(leverage > suspect):
            own = self._group == cluster
            _, roots, axes = np.linalg.svd(self._whitened(model.regressors, own), False)
            held, directions = roots**2, axes.T
            if model.refit is not None and held[0] > suspect:
                others = self._whitened(model.refit(np.where(own, _FAINT, 1.0)), ~own)
                left, directions = np.linalg.eigh(others.T @ others)
                held = 1 - left
            found.append(self._whiten @ directions[:, held > 1 - _LEFT])
        return np.concatenate(found, axis=1)

    def _whitened(self, regressors: Floats, rows: Bools) -> Floats:
        """Some rows, scaled so that the cross products of all rows are the identity."""
        scale = np.sqrt(np.maximum(self._information[rows], 0.0))
        return np.asarray(regressors[rows] @ self._whiten * scale[:, None])


class Shares(NamedTuple):
    """What each cluster holds."""

    variance: Floats  # (cluster, coefficient): its part of the variance, if rows are independent
    leverage: Floats  # the trace of its block of the hat matrix
    size: Floats  # its rows' information

    def effective_numbers(self, variance: Floats, copies: Floats) -> Floats:
        """For each coefficient, how many equal clusters would estimate ``variance`` as well.

        This is the G* of Carter, Schnepel and Steigerwald (2017), who take the rows of a cluster to
        be perfectly correlated. Here they are just correlated enough to give the ``variance``.
        """
        independent = self.variance
        correlated = independent * (self.size / copies)[:, None]
        ones = np.ones(len(copies))
        excess = np.maximum(variance - ones @ independent, 0.0)
        parts = independent + correlated * (excess / (ones @ correlated))
        return np.asarray((ones @ parts) ** 2 / ((1 / copies) @ parts**2))


@routine
def _add_up(
    projected: Floats, information: Floats, noise: Floats, group: Ints, sums: Floats
) -> None:
    """``projected`` holds each row's whitened regressors, then its pull on each coefficient."""
    size = projected.shape[1] // 2
    for row in range(len(projected)):
        length = 0.0
        for j in range(size):
            length += projected[row, j] ** 2
            sums[group[row], j] += noise[row] * projected[row, size + j] ** 2
        sums[group[row], size] += information[row] * length
        sums[group[row], size + 1] += information[row]
