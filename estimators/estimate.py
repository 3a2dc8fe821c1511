"""What an estimator returns: plain arrays, cheap enough to make a million times."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, how it was computed, and any doubts about it."""

    matrix: Floats
    description: str
    warnings: tuple[str, ...] = ()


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
    tests: Mapping[str, HypothesisTest] = field(default_factory=dict)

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
        maximum, unscale = solution.maximum, solution.unscale
        matrix = unscale @ covariance.matrix @ unscale.T
        matrix = (matrix + matrix.T) / 2 if maximum.status.converged else matrix * np.nan
        return cls(
            names=solution.names,
            params=solution.params,
            covariance=Covariance(matrix, covariance.description, covariance.warnings),
            llf=float(maximum.evaluation.llf),
            status=maximum.status,
            message=solution.explain(),
            iterations=maximum.iterations,
            nobs=nobs,
            units=units,
            notes=notes,
            dropped=solution.dropped,
        )

    @property
    def se(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.matrix.diagonal(), 0.0))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user must hear of, the status aside."""
        dropped = (f"Dropped '{name}': it {reason}." for name, reason in self.dropped.items())
        return (*dropped, *self.covariance.warnings)
