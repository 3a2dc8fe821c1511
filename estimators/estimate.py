"""What an estimator returns: plain arrays, cheap enough to make a million times."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .arrays import Floats
from .numerics.likelihood import Solution
from .status import Status


@dataclass(frozen=True)
class HypothesisTest:
    """A test that comes with a fit."""

    null: str
    statistic: float
    pvalue: float
    distribution: str

    @classmethod
    def wald(cls, null: str, estimate: float, se: float) -> "HypothesisTest":
        """The two-sided z test that a parameter is zero."""
        z = float(estimate / se) if se > 0 else math.nan
        return cls(null, z, math.erfc(abs(z) / math.sqrt(2)), "z")


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, how it was computed, and any doubts about it."""

    matrix: Floats
    description: str
    warnings: tuple[str, ...] = ()
    influence: Floats | None = None
    """For a sandwich, each independent group's share of the estimation error: (group, column)."""

    def transformed(self, matrix: Floats) -> "Covariance":
        """The covariance of ``matrix @ coefficients``."""
        product = matrix @ self.matrix @ matrix.T
        influence = None if self.influence is None else self.influence @ matrix.T
        return replace(self, matrix=(product + product.T) / 2, influence=influence)

    def void(self) -> "Covariance":
        """What is left when the fit failed."""
        return replace(self, matrix=self.matrix * np.nan, influence=None)


@dataclass(frozen=True)
class Estimate:
    """One fit, before it is labelled for a user or stored in a cube."""

    names: tuple[str, ...]
    params: Floats
    covariance: Covariance
    llf: float
    status: Status
    message: str  # why the status is not `converged`
    iterations: int
    nobs: int
    units: int | None
    notes: tuple[str, ...] = ()
    dropped: Mapping[str, str] = field(default_factory=dict)  # regressor: reason
    cautions: tuple[str, ...] = ()
    tests: Mapping[str, HypothesisTest] = field(default_factory=dict)
    method: str | None = None  # the one that was used, if the method asked for chose another
    simulation: Floats | None = None  # (parameter, 2): simulation error and tau
    llf_error: float = 0.0  # the likely distance of `llf` from the exact integral, where known
    details: Any = None  # whatever the method's further inference needs

    @classmethod
    def from_solution(
        cls,
        solution: Solution,
        covariance: Covariance,
        nobs: int,
        units: int | None,
        notes: tuple[str, ...] = (),
    ) -> "Estimate":
        """Report a maximum, given its covariance in working coefficients.

        A search that failed has no standard errors.
        """
        maximum, covariance = solution.maximum, covariance.transformed(solution.unscale)
        return cls(
            names=solution.names,
            params=solution.params,
            covariance=covariance if maximum.status.converged else covariance.void(),
            llf=float(maximum.evaluation.llf),
            status=maximum.status,
            message=solution.explain(),
            iterations=maximum.iterations,
            nobs=nobs,
            units=units,
            notes=notes,
            dropped=solution.dropped,
            cautions=solution.cautions(),
        )

    def failing(self, status: Status, message: str) -> "Estimate":
        """The same numbers, marked as unusable because some other step failed."""
        return replace(
            self, status=status, message=message, covariance=self.covariance.void(), tests={}
        )

    @property
    def se(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.matrix.diagonal(), 0.0))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user must hear of, the status aside."""
        dropped = (f"Dropped '{name}': it {reason}." for name, reason in self.dropped.items())
        return (*dropped, *self.cautions, *self.covariance.warnings)
