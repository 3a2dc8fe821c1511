"""A mixed model's parameters, as a search moves them and as users read them.

Working parameters are the coefficients of orthonormal regressors, then the variance parameters,
and for a normal outcome the one behind the residual standard deviation.
"""

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..families import GAUSSIAN
from .fixed_part import FixedPart
from .residual import AT_ZERO, RESIDUAL, residual_sd
from .variances import Variances

_STEP = 1e-6


class Parameters:
    def __init__(
        self, panel: Panel, fixed: FixedPart, shared_variance: bool, with_residual: bool = True
    ) -> None:
        self.panel, self.fixed, self.family = panel, fixed, fixed.family
        self.variances = Variances(panel, shared_variance)
        self.normal = self.family == GAUSSIAN and with_residual
        self.names = (*fixed.names, *self.variances.names, *[RESIDUAL] * self.normal)
        self.spread = slice(len(fixed.names), len(fixed.names) + len(self.variances.start))
        """Where the variance parameters are among the working ones."""

    @property
    def start(self) -> Floats:
        return np.concatenate([self.fixed.start, self.variances.start, [-0.3] * self.normal])

    def report(self, working: Floats) -> Floats:
        """The parameters that ``names`` label."""
        coefficients = self.fixed.coefficients(working)
        variances = self.variances.report(working[self.spread], self.fixed.unit)
        residual = [
            self.fixed.unit * self.residual(working) * (working[-1] != AT_ZERO)
        ] * self.normal
        return np.concatenate([coefficients, variances, residual])

    def report_slopes(self, working: Floats, directions: Floats | None = None) -> Floats:
        """The derivatives of ``report``, by central differences: (reported, direction)."""
        steps = _STEP * (np.eye(len(working)) if directions is None else directions.T)
        differences = [self.report(working + h) - self.report(working - h) for h in steps]
        return np.reshape(differences, (len(steps), len(self.names))).T / (2 * _STEP)

    def jacobian(self, point: Floats, directions: Floats | None = None) -> Floats:
        """``report_slopes``, with NaN for the parameters that have no standard error.

        Those are the ones on a boundary, and, if ``directions`` (which begin with the coefficients)
        do not span all variance parameters, those that they hold still.
        """
        jacobian, size = self.report_slopes(point, directions), self.spread.start
        jacobian[:size, :size] = self.fixed.unscale
        partial = jacobian.shape[1] < len(point)
        for j, (name, value) in enumerate(zip(self.names, self.report(point), strict=True)):
            held = partial and (name.startswith("cor(") or not jacobian[j].any())
            if j >= size and (held or np.isnan(value) or on_edge(name, value)):
                jacobian[j] = np.nan
        return jacobian

    def residual(self, working: Floats) -> float:
        """In units of ``fixed.unit``."""
        return residual_sd(working[-1]) if self.normal else 1.0

    def edges(self, point: Floats) -> list[str]:
        """The parameters that lie on a bound, as "sd(1|g) = 0"."""
        pairs = zip(self.names, self.report(point), strict=True)
        return [f"{name} = {value:.0f}" for name, value in pairs if on_edge(name, value)]


def on_edge(name: str, value: float) -> bool:
    return (name.startswith("sd(") and value == 0) or (
        name.startswith("cor(") and abs(value) > 1 - 1e-10
    )
