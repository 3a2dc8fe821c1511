"""Newton's method for a concave log-likelihood in scaled regressors."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Floats, largest
from ..errors import listing
from ..status import Status

MAX_ITERATIONS = 200
# The decrement, score' information^-1 score, is the squared distance to the maximum in standard
# errors. The last step is still taken, so the estimates are far more precise than these bounds.
_FINAL_DECREMENT = 1e-14
_FINAL_STEP = 1e-6
# A step this long that gains this little suggests a likelihood that rises for ever.
_FLAT_DECREMENT = 1e-8
_LONG_STEP = 1e-3
_LONGEST_STEP = 10.0
_HALVINGS = 50


class Evaluation(NamedTuple):
    """A log-likelihood, its gradient and its negative Hessian at one point."""

    llf: float
    score: Floats
    information: Floats
    terms: Any  # whatever the likelihood needs to split the score into independent terms


class Maximum(NamedTuple):
    """Where the search ended. ``direction`` shows what diverges, when something does."""

    coefficients: Floats
    evaluation: Evaluation
    status: Status
    iterations: int
    direction: Floats

    def explain(self, names: Sequence[str], intercept: bool = False) -> str:
        """Why the search did not converge, or "" if it did. ``names`` may begin with fixed ones.

        With ``intercept``, the first of them is one.
        """
        if self.status.converged:
            return ""
        size = np.abs(self.direction)
        searched = zip(names[len(names) - len(size) :], size, strict=True)
        moving = dict.fromkeys(name for name, part in searched if part >= 0.01 * size.max())
        if intercept:
            moving.pop(names[0], None)
        columns = listing(f"'{name}'" for name in moving) or "the intercept"
        if self.status is Status.SEPARATION:
            return (
                f"Separation: some outcomes are predicted perfectly by {columns}, so no finite "
                "estimate exists. Remove or coarsen the regressor, or drop the rows it predicts."
            )
        if self.status is Status.SINGULAR:
            return f"The information matrix is singular; the search stalled on {columns}."
        return f"No convergence in {self.iterations} iterations; still moving: {columns}."


def maximize(
    evaluate: Callable[[Floats], Evaluation], start: Floats, at_start: Evaluation
) -> Maximum:
    """Climb from ``start`` with halved Newton steps. Regressors must be of order one."""
    point, current = start, at_start
    step = np.zeros_like(start)
    if len(start) == 0:
        return Maximum(point, current, Status.CONVERGED, 0, step)
    for iteration in range(1, MAX_ITERATIONS + 1):
        _, newton_step, failed = lapack.dposv(current.information, current.score)
        decrement = blas.ddot(newton_step, current.score)  # which is silent about overflow
        if failed or not math.isfinite(decrement):
            return Maximum(point, current, Status.SINGULAR, iteration, step)
        step = newton_step
        length, reach = largest(step), 1.0 + largest(point)
        if decrement < _FINAL_DECREMENT and length < _FINAL_STEP * reach:
            return Maximum(point + step, current, Status.CONVERGED, iteration, step)
        # Nine steps beyond a true maximum the slope is -9 * decrement. On an asymptote it is zero.
        suspicious = decrement < _FLAT_DECREMENT and length > _LONG_STEP
        if suspicious and evaluate(point + 10 * step).score @ step > -abs(decrement):
            return Maximum(point, current, Status.SEPARATION, iteration, step)
        accepted = _line_search(
            evaluate, point, step * min(1.0, max(_LONGEST_STEP, reach) / length), current.llf
        )
        if accepted is None:
            return Maximum(point, current, Status.SINGULAR, iteration, step)
        point, current = accepted
    return Maximum(point, current, Status.MAX_ITERATIONS, MAX_ITERATIONS, step)


def _line_search(
    evaluate: Callable[[Floats], Evaluation], point: Floats, step: Floats, llf: float
) -> tuple[Floats, Evaluation] | None:
    """Halve ``step`` until it does no harm. Steps that overflow are rejected."""
    rounding = 1e-11 * (1.0 + abs(llf))
    for _ in range(_HALVINGS):
        trial = evaluate(moved := point + step)
        # A slope that still points forward proves a gain, however noisy the likelihood is.
        if math.isfinite(trial.llf) and (trial.llf >= llf - rounding or trial.score @ step >= 0):
            return moved, trial
        step = step / 2
    return None
