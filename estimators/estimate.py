"""What an estimator returns: plain arrays, cheap enough to make a million times."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .arrays import Bools, Floats
from .errors import listing
from .numerics.likelihood import Solution
from .roles import Parameter
from .status import Status

ROUNDING = 1e-10
"""A robust variance below this multiple of the model-based one is zero but for rounding."""
# Shares of the model-based variance that lie in a blind spot. A parameter has none unless the
# other clusters fail to identify it, whereas an average over all rows always has a little.
_UNIDENTIFIED, _DEPENDENT = 1e-4, 0.25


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


class BlindSpot(NamedTuple):
    """The errors that a sandwich leaves out, because no group's score shows them."""

    label: str  # of a group
    directions: Floats  # (parameter, direction), each one model-based standard error long
    reference: Floats  # roughly the model-based covariance

    def transformed(self, matrix: Floats) -> "BlindSpot":
        return BlindSpot(self.label, matrix @ self.directions, matrix @ self.reference @ matrix.T)

    def hides(self, variances: Floats, share: float) -> Bools:
        """Which parameters' robust ``variances`` vanish, or lack over a ``share`` of the whole."""
        whole = self.reference.diagonal()
        unseen = (self.directions**2).sum(axis=1)
        return np.asarray((unseen > share * whole) | (variances < ROUNDING * whole))


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, how it was computed, and any doubts about it."""

    matrix: Floats
    """With numbers even where they mean nothing: users get ``reported`` and ``variance_of``."""
    description: str
    warnings: tuple[str, ...] = ()
    influence: Floats | None = None
    """For a sandwich, each independent group's share of the estimation error: (group, column)."""
    blind_spot: BlindSpot | None = None

    @property
    def missing(self) -> Bools:
        """The parameters for which the sandwich is degenerate."""
        if self.blind_spot is None:
            return np.zeros(len(self.matrix), dtype=np.bool_)
        return self.blind_spot.hides(self.matrix.diagonal(), _UNIDENTIFIED)

    @property
    def reported(self) -> Floats:
        """The matrix, with NaN for the ``missing``. It must not be written."""
        if self.blind_spot is None:
            return self.matrix
        missing = self.missing
        return np.where(missing[:, None] | missing, np.nan, self.matrix)

    def variance_of(self, gradient: Floats) -> float:
        """By the delta method; NaN for a function that rests on the blind spot."""
        variance = np.array([gradient @ self.matrix @ gradient])
        spot = self.blind_spot
        if spot is not None and spot.transformed(gradient[None]).hides(variance, _DEPENDENT)[0]:
            return math.nan
        return float(variance[0])

    def explain_missing(self, names: tuple[str, ...]) -> tuple[str, ...]:
        if self.blind_spot is None or not self.missing.any():
            return ()
        lost = listing(f"'{names[j]}'" for j in np.flatnonzero(self.missing))
        label = self.blind_spot.label
        return (
            f"There is no robust standard error for {lost}: the sandwich is degenerate, since the "
            f"estimate rests on a single {label}, or on {label}s that it fits exactly.",
        )

    def transformed(self, matrix: Floats) -> "Covariance":
        """The covariance of ``matrix @ coefficients``."""
        product = matrix @ self.matrix @ matrix.T
        influence = None if self.influence is None else self.influence @ matrix.T
        spot = self.blind_spot and self.blind_spot.transformed(matrix)
        return replace(self, matrix=(product + product.T) / 2, influence=influence, blind_spot=spot)

    def void(self) -> "Covariance":
        """What is left when the fit failed."""
        return Covariance(self.matrix * np.nan, self.description)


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
    ancillary: tuple[Parameter, ...] = ()  # the parameters that follow the coefficients
    llf_error_is_bias: bool = False  # and so much the same in a like model, unlike noise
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
    def coefficient_names(self) -> tuple[str, ...]:
        return self.names[: len(self.names) - len(self.ancillary)]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What each of ``names`` is."""
        return (*map(Parameter, self.coefficient_names), *self.ancillary)

    @property
    def se(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.reported.diagonal(), 0.0))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user must hear of, the status aside."""
        dropped = (f"Dropped '{name}': it {reason}." for name, reason in self.dropped.items())
        missing = self.covariance.explain_missing(self.names)
        return (*dropped, *self.cautions, *missing, *self.covariance.warnings)
