"""A partial effect in each row, at any value of the row's linear predictor."""

from typing import NamedTuple

import numpy as np

from ..arrays import ALL, Bools, Floats
from .contrasts import Contrast, Derivative
from .design import Design
from .means import derivatives
from .model import FittedModel


class RowEffects(NamedTuple):
    """A partial effect in each row, and how it depends on the rest of the model."""

    value: Floats
    slope: Floats  # in the row's unit effect
    curvature: Floats  # the second derivative in it
    gradient: Floats  # (row, coefficient), with the effects held fixed


class Moves:
    """What a contrast does to the estimated columns, and to the predictor, in some rows."""

    def __init__(self, model: FittedModel, design: Design, contrast: Contrast, rows: Bools) -> None:
        used = np.ix_(np.flatnonzero(rows), np.flatnonzero(model.estimated))
        sides = [contrast.slopes] if isinstance(contrast, Derivative) else contrast[1:3]
        self._family = model.structure.family
        self._regressors = model.panel.regressors[used]
        self._derivative = isinstance(contrast, Derivative)
        self.columns = [side[used] for side in sides]
        """The regressors' slopes, or their moves to after and to before."""
        self.shifts = [
            columns @ model.coefficients[model.estimated] + side[rows, design.offset].sum(axis=1)
            for side, columns in zip(sides, self.columns, strict=True)
        ]

    def means(self, predictor: Floats, rows: slice = ALL) -> Floats:
        """The mean and its derivatives where the contrast needs them: (side, order, ..., row)."""
        if self._derivative:
            return np.array([derivatives(self._family, predictor)])
        return np.array(
            [derivatives(self._family, predictor + shift[rows]) for shift in self.shifts]
        )

    def value(self, means: Floats, rows: slice = ALL, order: int = 0) -> Floats:
        """The partial effect, or its derivative of some order in the predictor."""
        if self._derivative:
            return np.asarray(means[0, order + 1] * self.shifts[0][rows])
        return np.asarray(means[0, order] - means[1, order])

    def effects(self, means: Floats) -> RowEffects:
        """Linear in ``means``, which may therefore be averages over the unit effect."""
        value, slope, curvature = (self.value(means, order=order) for order in range(3))
        gradient = slope[:, None] * self._regressors + means[0, 1][:, None] * self.columns[0]
        if not self._derivative:
            gradient -= means[1, 1][:, None] * self.columns[1]
        return RowEffects(value, slope, curvature, gradient)
