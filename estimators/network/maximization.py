"""The M-steps for the covariance matrix, which is carried as a square root."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..arrays import Bools, Floats, Ints
from ..mixed.parameters import Parameters
from .expectations import Expected
from .lasso import GraphicalLasso

_WIDEST_RATIO = 9.0  # by which one step changes a variance
_RUNAWAY = 12.0  # a standard deviation, where the error's is one
_LEAST_VARIANCE = 1e-14
_NEGLIGIBLE = 0.01  # standard errors from zero


class Renewed(NamedTuple):
    root: Floats
    unmet: float  # how strongly some variance, however small it is, still wants to grow
    precision: Floats | None = None  # of the effects in the user's units, with its exact zeros


class MStep(ABC):
    def __init__(self, model: Parameters) -> None:
        assert model.panel.random is not None
        # Loadings are scaled over all rows, so a small sector's are large.
        self._loading = (model.panel.random != 0).mean(axis=0) ** -0.5

    def runaways(self, root: Floats) -> Ints:
        """The effects that are so large, in the rows that have them, as to decide the outcome."""
        return np.flatnonzero(np.linalg.norm(root, axis=1) * self._loading > _RUNAWAY)

    @abstractmethod
    def __call__(self, root: Floats, expected: Expected) -> Renewed: ...

    @abstractmethod
    def snap(self, covariance: Floats, expected: Expected, regions: int) -> Floats:
        """Set to zero what is on its way there."""


class Rescaling(MStep):
    """Stretch each direction by the root of its excess: the step of parameter-expanded EM.

    With much information about each effect this is (3.8). With little, where (3.8) crawls, it still
    approaches a singular matrix at a linear rate. The fixed points are the same.
    """

    def __init__(self, model: Parameters) -> None:
        super().__init__(model)
        table = model.variances.table()
        self._correlated, self._own = bool((table >= 0).all()), table.diagonal()

    def __call__(self, root: Floats, expected: Expected) -> Renewed:
        if self._correlated:
            excess, axes = eigh(expected.excess, expected.precision)
            stretch = (axes * _stretch(excess)) @ axes.T @ expected.precision
            return Renewed(stretch @ root, _unmet(excess))
        excess, precision = (
            np.bincount(self._own, matrix.diagonal())[self._own]
            for matrix in (expected.excess, expected.precision)
        )
        return Renewed(_stretch(excess / precision)[:, None] * root, _unmet(excess / precision))

    def snap(self, covariance: Floats, expected: Expected, regions: int) -> Floats:
        if not self._correlated:
            return _snap_variances(
                covariance, expected, regions, np.ones(len(covariance), np.bool_)
            )
        values, axes = eigh(
            expected.precision @ covariance @ expected.precision, expected.precision
        )
        kept = values > _NEGLIGIBLE / np.sqrt(regions)
        return covariance if kept.all() else (axes[:, kept] * values[kept]) @ axes[:, kept].T


class Penalized(MStep):
    """(3.18), for the effects in the user's units, or in those of their own spread."""

    def __init__(self, model: Parameters, standardize: bool) -> None:
        super().__init__(model)
        self._standardize = standardize
        self.basis, self.penalty = model.variances.terms[0].basis, np.inf
        self._inverse, self._lasso = np.linalg.inv(self.basis), GraphicalLasso(len(self.basis))
        self._alone = np.arange(len(self.basis))

    def moments(self, root: Floats, expected: Expected) -> tuple[Floats, Floats]:
        """What the lasso is given, and the factors that bring it to the user's units."""
        covariance = root @ root.T
        moments = covariance + covariance @ expected.excess @ covariance
        moments = self.basis @ (moments + moments.T) @ self.basis.T / 2
        spread = np.sqrt(moments.diagonal()) if self._standardize else np.ones(len(moments))
        return moments / np.outer(spread, spread), np.outer(spread, spread)

    def __call__(self, root: Floats, expected: Expected) -> Renewed:
        moments, scale = self.moments(root, expected)
        covariance, precision = self._lasso(moments, self.penalty)
        covariance, precision = covariance * scale, precision / scale
        # The penalty does not touch an effect without links, so it may take the longer step.
        self._alone = alone = np.flatnonzero(np.count_nonzero(precision, axis=1) == 1)
        own = self._in_users_units(expected)
        excess = (own.excess.diagonal() / own.precision.diagonal())[alone]
        before = ((self.basis @ root) ** 2).sum(axis=1)[alone]
        least = _LEAST_VARIANCE / own.precision.diagonal()[alone]
        covariance[alone, alone] = np.maximum(before * _stretch(excess) ** 2, least)
        precision[alone, alone] = 1 / covariance[alone, alone]
        return Renewed(self._inverse @ np.linalg.cholesky(covariance), _unmet(excess), precision)

    def snap(self, covariance: Floats, expected: Expected, regions: int) -> Floats:
        own = self.basis @ covariance @ self.basis.T
        own = _snap_variances(own, self._in_users_units(expected), regions, self._alone)
        return np.asarray(self._inverse @ own @ self._inverse.T)

    def varies(self, covariance: Floats, expected: Expected, regions: int) -> Bools:
        """For each effect in the user's units, whether its variance is more than negligible."""
        own = self.basis @ covariance @ self.basis.T
        return _varies(own, self._in_users_units(expected), regions)

    def _in_users_units(self, expected: Expected) -> Expected:
        excess, precision = (
            self._inverse.T @ matrix @ self._inverse
            for matrix in (expected.excess, expected.precision)
        )
        return expected._replace(excess=excess, precision=precision)


def _snap_variances(
    covariance: Floats, expected: Expected, regions: int, free: Bools | Ints
) -> Floats:
    kept = np.ones(len(covariance))
    kept[free] = _varies(covariance, expected, regions)[free]
    return covariance * np.outer(kept, kept)


def _varies(covariance: Floats, expected: Expected, regions: int) -> Bools:
    sizes = covariance.diagonal() * expected.precision.diagonal()
    return np.asarray(sizes > _NEGLIGIBLE / np.sqrt(regions))


def _stretch(excess: Floats) -> Floats:
    return np.sqrt(np.clip(1 + excess, 1 / _WIDEST_RATIO, _WIDEST_RATIO))


def _unmet(excess: Floats) -> float:
    return float((np.maximum(excess, 0.0) ** 2).sum())
