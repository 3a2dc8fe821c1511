"""The distribution of the units' levels, fitted to their likelihoods on a grid."""

import numpy as np
from scipy.optimize import minimize

from ..arrays import Floats

_RIDGE = 1e-3  # keeps the fit finite when the levels do not vary at all


class Prior:
    """A normal density on the grid, as an exponential family, with a mean linear in covariates."""

    def __init__(
        self, nodes: Floats, loglikelihood: Floats, covariates: Floats, weights: Floats
    ) -> None:
        """``loglikelihood`` is (node, unit)."""
        self._powers = np.array([nodes, nodes**2])
        self._loglikelihood = loglikelihood
        self._weights = weights
        self._design = np.column_stack([covariates, np.ones(len(weights))])
        self._power = np.append(np.zeros(covariates.shape[1], dtype=np.int64), 1)
        self._point = np.append(np.zeros(covariates.shape[1]), -0.2)
        self._update(self._point)
        found = minimize(
            self._objective,
            self._point,
            jac=True,
            hess=self._hessian,
            method="trust-exact",
            options={"gtol": 1e-9},
        )
        self._update(found.x)

    def loading(self, totals: Floats) -> tuple[Floats, Floats]:
        """How the refitted prior passes errors on to a weighted sum of posterior means.

        Returns the function of (node, unit) whose posterior mean does so, and each unit's share.
        """
        centred = totals - (self.posterior * totals).sum(axis=0)
        covariance = (self._powers @ (self.posterior * centred))[self._power].T * self._design
        step = np.linalg.lstsq(self._information, self._weights @ covariance)[0]
        return self._exponent(step), self._scores @ step

    def _exponent(self, point: Floats) -> Floats:
        return np.asarray(self._powers[self._power].T @ (self._design * point).T)

    def _update(self, point: Floats) -> None:
        self._point = point.copy()
        exponent = self._exponent(point)
        prior, normalizer = _normalize(exponent)
        self.posterior, evidence = _normalize(exponent + self._loglikelihood)
        self._value = self._weights @ (evidence - normalizer) - _RIDGE * point @ point / 2
        before, spread_before = self._moments(prior)
        after, spread_after = self._moments(self.posterior)
        self._scores = (after - before)[self._power].T * self._design
        lost = (spread_before - spread_after)[np.ix_(self._power, self._power)]
        information = np.einsum("jku,uj,uk->jk", lost * self._weights, self._design, self._design)
        self._information = information + _RIDGE * np.eye(len(point))

    def _moments(self, density: Floats) -> tuple[Floats, Floats]:
        """Each unit's mean and covariance of the level and its square."""
        means = self._powers @ density
        products = (self._powers[:, None] * self._powers) @ density
        return means, products - means[:, None] * means

    def _objective(self, point: Floats) -> tuple[float, Floats]:
        if (point != self._point).any():
            self._update(point)
        score = self._weights @ self._scores - _RIDGE * point
        return -self._value / self._weights.sum(), -score / self._weights.sum()

    def _hessian(self, point: Floats) -> Floats:
        self._objective(point)
        return np.asarray(self._information / self._weights.sum())


def _normalize(logarithms: Floats) -> tuple[Floats, Floats]:
    """Each column as probabilities, and the log of its total."""
    largest = logarithms.max(axis=0)
    density = np.exp(logarithms - largest)
    total = density.sum(axis=0)
    density /= total
    return density, largest + np.log(total)
