"""The instrumental distributions of section 3.2, and how their draws become parameters.

A candidate is normal in the coefficients, in the logs of the variances and, for a correlation r, in
log((c + r) / (c - r)), where c is the bound on r. It is laid out like the working parameters.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import roots_hermitenorm

from ..arrays import Floats
from ..mixed.parameters import Parameters

_LEAST_EIGENVALUE = 1e-12
_REPAIR_STEPS = 100
_NODES = 31
_LEAST_RESTART = -6.0  # a log variance; below it the likelihood is too flat to lead anywhere


@dataclass(frozen=True)
class Proposal:
    model: Parameters
    location: Floats
    variance: Floats
    axes: Floats  # from the candidates' coefficients, which are independent, to the working ones
    bound: float

    @classmethod
    def first(cls, model: Parameters, bound: float = 1.0) -> "Proposal":
        """About the pooled coefficients, variances of one and no correlation."""
        location = np.append(model.fixed.start, np.zeros(len(model.variances.start)))
        return cls(model, location, np.ones(len(location)), np.eye(model.spread.start), bound)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.location + np.sqrt(self.variance) * rng.normal(size=(count, len(self.location)))

    def updated(self, elite: Floats, alpha: float, beta: float) -> "Proposal":
        """Maximum likelihood on the best candidates, smoothed by (13) and (14)."""
        return replace(
            self,
            location=alpha * elite.mean(axis=0) + (1 - alpha) * self.location,
            variance=beta * elite.var(axis=0) + (1 - beta) * self.variance,
        )

    def reopened(self, inverse_information: Floats) -> "Proposal":
        """A wide proposal about the same place, with the coefficients along their own axes."""
        spread, location = self.model.spread, self.location.copy()
        axes = np.linalg.cholesky(inverse_information[: spread.start, : spread.start])
        location[: spread.start] = np.linalg.solve(axes, self.axes @ location[: spread.start])
        location[spread] = np.clip(location[spread], _LEAST_RESTART, -_LEAST_RESTART)
        variance = np.where(np.arange(len(location)) < spread.start, 4.0, 0.5)
        return replace(self, location=location, variance=variance, axes=np.asarray(axes, float))

    def parameters(self, candidates: Floats) -> tuple[Floats, Floats]:
        """Each candidate's working coefficients, and the root of its covariance matrix."""
        own = candidates[:, self.model.spread]
        coefficients = candidates[:, : self.model.spread.start] @ self.axes.T
        return coefficients, self._roots(np.exp(own / 2), np.tanh(own / 2))

    def mean(self) -> Floats:
        """The point estimate, which is the expected value, as working parameters."""
        spread, (nodes, weights) = self.model.spread, roots_hermitenorm(_NODES)
        location, variance = self.location[spread], self.variance[spread]
        shares = np.tanh((location + np.outer(nodes, np.sqrt(variance))) / 2)
        means = (np.sqrt(np.exp(location + variance / 2)), np.average(shares, 0, weights))
        root = self._roots(*(values[None] for values in means))[0]
        coefficients = self.axes @ self.location[: spread.start]
        return np.append(coefficients, self.model.variances.from_root(root))

    def _roots(self, deviations: Floats, shares: Floats) -> Floats:
        """Both are (candidate, parameter). A correlation is its share of the bound."""
        table = self.model.variances.table()
        factors = identity = np.eye(len(table))
        if (free := self.model.variances.correlated_pairs()).any():
            matrices = identity + (self.bound * free) * shares[:, table]
            # By Gershgorin's theorem, small correlations always make a positive definite matrix.
            if self.bound * free.sum(axis=1).max() >= 1:
                matrices = nearest_correlations(matrices)
            factors = np.asarray(np.linalg.cholesky(matrices), np.float64)
        return deviations[:, table.diagonal(), None] * factors


def nearest_correlations(matrices: Floats) -> Floats:
    """Higham's (2002) alternating projections, where a matrix is not positive definite."""
    moving = np.flatnonzero(np.linalg.eigvalsh(matrices)[:, 0] < _LEAST_EIGENVALUE)
    repaired, unit = matrices.copy(), matrices[moving]
    correction, diagonal = np.zeros_like(unit), (slice(None), *np.diag_indices(matrices.shape[1]))
    for _ in range(_REPAIR_STEPS):
        if not len(moving):
            break
        values, vectors = np.linalg.eigh(unit - correction)
        positive = (vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None]) @ vectors.mT
        correction += positive - unit
        scale = np.sqrt(positive[diagonal])
        repaired[moving] = positive / (scale[:, :, None] * scale[:, None, :])
        far = np.abs(positive[diagonal] - 1).max(axis=1) >= 1e-7
        moving, unit, correction = moving[far], positive[far], correction[far]
        unit[diagonal] = 1.0
    return repaired
