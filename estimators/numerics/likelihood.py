"""Maximum likelihood for any model: find what is identified, climb, and undo the scaling."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, Ints
from ..errors import InputError
from .newton import Evaluation, Maximum, maximize

# A column is redundant when the others explain all but this share of its information.
_REDUNDANT = 1e-11
_CANCELLED = 1e-13


class Likelihood(ABC):
    """A concave log-likelihood in working coefficients, which belong to scaled regressors."""

    names: tuple[str, ...]
    unscale: Floats
    """The matrix that turns working coefficients into the user's."""
    intercept = False
    """Whether the first column is one."""
    no_variation = "does not vary"
    """Why a column might carry no information at all."""

    @abstractmethod
    def evaluate(self, coefficients: Floats) -> Evaluation:
        """The log-likelihood, with all its constants, and its derivatives."""

    @abstractmethod
    def contributions(self, terms: Any) -> Floats:
        """The unweighted score of each independent term, from an evaluation's ``terms``."""

    @abstractmethod
    def precedence(self) -> Ints:
        """Columns in the order in which they are kept when some are collinear."""

    def start(self) -> Floats:
        """Working coefficients to start from."""
        return np.zeros(len(self.names))

    def detour(self) -> "tuple[Solution, Floats] | None":
        """If a few rows may hold all the information at the start: the solution of an easier
        problem with the same columns, and the working coefficients that it suggests for this one.
        """
        return None

    def identify(self, information: Floats) -> tuple[Ints, dict[str, str]]:
        """Split the columns into a full-rank set and the rest, by Gaussian elimination."""
        own = information.diagonal()
        factor, failed = lapack.dpotrf(information)
        if not failed and (factor.diagonal() ** 2 > _REDUNDANT * own).all():
            return np.arange(len(own)), {}
        residual = information.copy()
        kept, dropped = [], {}
        for j in self.precedence():
            if own[j] <= 0:
                dropped[self.names[j]] = self.no_variation
            elif residual[j, j] <= _REDUNDANT * own[j]:
                dropped[self.names[j]] = "is collinear with the other terms"
            else:
                kept.append(j)
                residual -= np.outer(residual[j], residual[j] / residual[j, j])
        return np.array(sorted(kept), dtype=np.int64), dropped


@dataclass(frozen=True)
class Solution:
    """A maximised likelihood. Arrays have an entry for each column that was ``kept``."""

    likelihood: Likelihood
    kept: Ints
    dropped: dict[str, str]  # name: reason
    maximum: Maximum
    spread: Floats  # each column's information at the start

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.likelihood.names[j] for j in self.kept)

    @property
    def working(self) -> Floats:
        """Working coefficients of all columns, zero for the dropped."""
        return _expand(self.maximum.coefficients, self.kept, len(self.likelihood.names))

    @property
    def unscale(self) -> Floats:
        return self.likelihood.unscale[self.kept][:, self.kept]

    @property
    def params(self) -> Floats:
        return self.unscale @ self.maximum.coefficients

    @cached_property
    def inverse_information(self) -> Floats:
        """In working coefficients."""
        return invert(self.maximum.evaluation.information)

    def scores(self) -> Floats:
        """Each term's score in working coefficients: (term, column)."""
        return self.likelihood.contributions(self.maximum.evaluation.terms)[:, self.kept]

    def score_derivative(self, widened: Evaluation, column: int) -> Floats:
        """How the score changes when an earlier step moves one regressor along some directions.

        ``widened`` is the evaluation at the maximum with those directions appended as regressors
        whose coefficients are zero. With their score s and their information I against the other
        columns, the derivative is e_column s' - coefficient I: (kept column, direction).
        """
        size = len(self.likelihood.names)
        derivative = -self.working[column] * widened.information[:size, size:]
        derivative[column] += widened.score[size:]
        return np.asarray(derivative[self.kept])

    def holding_at_zero(self, column: int) -> Maximum:
        """The maximum with one more coefficient fixed at zero."""
        return _maximize_over(
            self.likelihood, self.kept[self.kept != column], self.likelihood.start()
        )

    def cautions(self) -> tuple[str, ...]:
        """A regressor whose information is lost in the rounding error of its own extremes."""
        if not self.maximum.status.converged:
            return ()
        left = 1 / (self.inverse_information.diagonal() * self.spread)
        return tuple(
            f"'{self.names[j]}' has values so extreme that its standard error cannot be trusted. "
            "Look for a code for missing values, such as 999999999."
            for j in np.flatnonzero(left < _CANCELLED)
        )

    def explain(self) -> str:
        return self.maximum.explain(self.names, self.likelihood.intercept)


def invert(information: Floats) -> Floats:
    """NaN if the matrix is not positive definite."""
    _, inverse, failed = lapack.dposv(information, np.eye(len(information)))
    return np.full_like(information, np.nan) if failed else np.asarray(inverse)


def solve(likelihood: Likelihood, start: Floats | None = None) -> Solution:
    """Maximise over the columns that the data identify. Raises ``InputError`` if there are none.

    ``start`` holds working coefficients, and is for a caller who has a better guess than the
    likelihood's own. Columns are always judged at the latter, where no probability is extreme.
    """
    point = likelihood.start()
    first = likelihood.evaluate(point)
    if not np.isfinite(first.llf) or not np.isfinite(first.information).all():
        raise InputError("The likelihood overflows at the start. Check the scale of the offset.")
    kept, dropped = likelihood.identify(first.information)
    if dropped and (detour := likelihood.detour()) is not None:
        easier, suggested = detour
        if len(easier.kept) > len(kept):
            maximum = _maximize_over(likelihood, easier.kept, suggested)
            return Solution(likelihood, easier.kept, easier.dropped, maximum, easier.spread)
    if len(kept) == 0:
        reasons = "; ".join(f"'{name}' {reason}" for name, reason in dropped.items())
        raise InputError(f"No coefficient can be estimated: {reasons}.")
    spread = first.information.diagonal()[kept]
    if not dropped:
        if start is not None and (better := likelihood.evaluate(start)).llf > first.llf:
            point, first = start, better
        return Solution(
            likelihood, kept, dropped, maximize(likelihood.evaluate, point, first), spread
        )
    return Solution(likelihood, kept, dropped, _maximize_over(likelihood, kept, point), spread)


def _maximize_over(likelihood: Likelihood, kept: Ints, start: Floats) -> Maximum:
    def evaluate(coefficients: Floats) -> Evaluation:
        llf, score, information, terms = likelihood.evaluate(
            _expand(coefficients, kept, len(start))
        )
        return Evaluation(llf, score[kept], information[np.ix_(kept, kept)], terms)

    return maximize(evaluate, start[kept], evaluate(start[kept]))


def _expand(coefficients: Floats, kept: Ints, size: int) -> Floats:
    full = np.zeros(size)
    full[kept] = coefficients
    return full


def indicators_first(regressors: Floats) -> Ints:
    """A precedence that keeps sets of dummies whole: age goes, not one of the period dummies."""
    indicator = ((regressors == 0) | (regressors == 1)).all(axis=0)
    return np.argsort(~indicator, kind="stable")
