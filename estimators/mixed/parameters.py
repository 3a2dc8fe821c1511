"""A mixed model's parameters, as a search moves them and as users read them.

Working parameters are the coefficients of orthonormal regressors, then the variance parameters,
and for a normal outcome the one behind the residual standard deviation.
"""

from dataclasses import replace

import numpy as np

from ..arrays import BATCH_ROWS, Bools, Floats, batches
from ..data.panel import Panel
from ..families import GAUSSIAN
from ..roles import Parameter, Role, distinct
from .fixed_part import FixedPart
from .residual import AT_ZERO, RESIDUAL, residual_sd
from .variances import Variances, variance_parameters

_STEP = 1e-6


def ancillary_parameters(panel: Panel, shared: bool, residual: bool) -> tuple[Parameter, ...]:
    """The reported parameters that follow the coefficients."""
    variances = variance_parameters(panel, shared)
    return (*variances, RESIDUAL) if residual else tuple(variances)


def all_names(coefficients: tuple[str, ...], ancillary: tuple[Parameter, ...]) -> tuple[str, ...]:
    return distinct([*coefficients, *(one.name for one in ancillary)])


class Parameters:
    def __init__(
        self, panel: Panel, fixed: FixedPart, shared_variance: bool, with_residual: bool = True
    ) -> None:
        self.sampling_weights = panel.weights if panel.sampling else None
        """For each row. They weight whole groups, so they are taken out of ``panel``."""
        if panel.sampling:
            panel = replace(panel, weights=None, sampling=False)
        self.panel, self.fixed, self.family = panel, fixed, fixed.family
        self.variances = Variances(panel, shared_variance)
        self.normal = self.family == GAUSSIAN and with_residual
        self.ancillary = ancillary_parameters(panel, shared_variance, self.normal)
        all_names(panel.names, self.ancillary)  # a regressor that was dropped keeps its label too
        self.names = (*fixed.names, *(one.name for one in self.ancillary))
        self.spread = slice(len(fixed.names), len(fixed.names) + len(self.variances.start))
        """Where the variance parameters are among the working ones."""

    @property
    def start(self) -> Floats:
        return np.concatenate([self.fixed.start, self.variances.start, [-0.3] * self.normal])

    def inside(self, working: Floats) -> Floats:
        """A start for a search. On a boundary the slope is always zero, so none starts there."""
        working = working.copy()
        diagonal = self.spread.start + self.variances.diagonal
        working[diagonal] = np.where(np.abs(working[diagonal]) < 1e-3, 0.01, working[diagonal])
        return working

    def report(self, working: Floats) -> Floats:
        """The parameters that ``names`` label."""
        others = self._beyond_coefficients(working[None])[0]
        return np.concatenate([self.fixed.coefficients(working), others])

    def _beyond_coefficients(self, points: Floats) -> Floats:
        variances = self.variances.report(points[:, self.spread], self.fixed.unit)
        if not self.normal:
            return variances
        residual = [self.residual(point) * (point[-1] != AT_ZERO) for point in points]
        return np.column_stack([variances, self.fixed.unit * np.array(residual)])

    def report_slopes(self, working: Floats, directions: Floats | None = None) -> Floats:
        """The derivatives of ``report``, by central differences: (reported, direction)."""
        directions = np.eye(len(working)) if directions is None else directions
        coefficients = self.fixed.unscale @ directions[: self.spread.start]
        differences = [np.empty((0, len(self.names) - self.spread.start))]
        for some in batches(directions.shape[1], max(1, BATCH_ROWS // len(working))):
            steps = _STEP * directions.T[some]
            both = self._beyond_coefficients(np.concatenate([working + steps, working - steps]))
            differences.append((both[: len(steps)] - both[len(steps) :]) / (2 * _STEP))
        return np.concatenate([coefficients, np.concatenate(differences).T])

    def jacobian(self, point: Floats, directions: Floats | None = None) -> Floats:
        """``report_slopes``, with NaN for the parameters that have no standard error.

        Those are the ones on a boundary, and, if ``directions`` (which begin with the coefficients)
        do not span all variance parameters, those that they hold still.
        """
        jacobian, size = self.report_slopes(point, directions), self.spread.start
        partial = jacobian.shape[1] < len(point)
        values = self.report(point)
        for j, one in enumerate(self.ancillary, start=size):
            held = partial and (one.role is Role.CORRELATION or not jacobian[j].any())
            if held or np.isnan(values[j]) or one.on_bound(values[j]):
                jacobian[j] = np.nan
        return jacobian

    def undetermined(self, point: Floats, flat: Floats) -> Bools:
        """Which reported parameters move along directions in which the likelihood is flat."""
        slopes = self.report_slopes(point)
        moved = np.linalg.norm(slopes @ flat, axis=1) > 0.05 * np.linalg.norm(slopes, axis=1)
        moved[: self.spread.start] = False
        return np.asarray(moved)

    def residual(self, working: Floats) -> float:
        """In units of ``fixed.unit``."""
        return residual_sd(working[-1]) if self.normal else 1.0

    def edges(self, point: Floats) -> list[str]:
        """The parameters that lie on a bound, as "sd(1|g) = 0"."""
        pairs = zip(self.ancillary, self.report(point)[self.spread.start :], strict=True)
        return [f"{one.name} = {value:.0f}" for one, value in pairs if one.on_bound(value)]
