"""The marginal log-likelihood as a signed sum of approximations by expectation propagation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...arrays import Bools, Floats
from ..parameters import Parameters
from ..rules import Rule, Value
from .cells import Cells
from .fixed_point import Propagation

_TINY_SD = 0.02


@dataclass(frozen=True)
class Remainder:
    """What the exact log-likelihood is known to add near a point: a level, and a slope there.

    It is linear in the squares of the ``squared`` parameters, so that like the likelihood it does
    not depend on the sign of a standard deviation.
    """

    point: Floats
    level: float
    slope: Floats
    squared: Bools

    @classmethod
    def through(cls, model: Parameters, point: Floats, level: float, slope: Floats) -> "Remainder":
        """Beside a standard deviation of all but zero, a slope in it would be noise."""
        pivot = np.zeros(len(point), np.bool_)
        pivot[model.spread.start + model.variances.diagonal] = True
        tiny = pivot & (np.abs(point) < _TINY_SD)
        return cls(point, level, np.where(tiny, 0.0, slope), pivot & ~tiny)

    def at(self, working: Floats) -> tuple[float, Floats]:
        ratio = np.divide(working, self.point, out=np.ones(len(working)), where=self.squared)
        distance = np.where(self.squared, self.point * (ratio**2 - 1) / 2, working - self.point)
        return self.level + float(self.slope @ distance), self.slope * ratio


@dataclass(frozen=True)
class PropagatedLikelihood:
    cells: Cells
    terms: Mapping[Propagation, int]  # each approximation, and how often it counts
    tolerance: float  # of the sites
    remainder: Remainder | None = None

    def total(self, rule: Rule, working: Floats, gradient: bool) -> tuple[float, Floats]:
        value = self._evaluate(working, gradient, summed=True)
        return float(value.log_scale.sum()), value.gradient[0]

    def by_block(
        self, rule: Rule, working: Floats, log_scale: Floats | None, gradient: bool
    ) -> Value:
        assert log_scale is None
        return self._evaluate(working, gradient, summed=False)

    def _evaluate(self, working: Floats, gradient: bool, summed: bool) -> Value:
        marginal = self.cells.marginal
        blocks = marginal.layout.blocks
        by_row = marginal.general.integrand(working)
        f = self.cells.integrand(by_row)
        llf = np.zeros(blocks)
        scores = np.zeros((1 if summed else blocks, len(working)))
        for propagation, times in self.terms.items():
            found = propagation.solve(f, working, self.tolerance)
            if found is None:
                return Value(llf + math.nan, np.ones(blocks), scores + math.nan)
            value, log_determinant = propagation.log_integrals(f, found)
            llf += times * (value + marginal.general.outside_the_sum(f, log_determinant, working))
            if gradient:
                adjoint = propagation.adjoint(f, found)
                scores += times * self.cells.scores(by_row, adjoint, working, True, summed)
        if self.remainder is not None:  # the blocks share it equally
            level, slope = self.remainder.at(working)
            shares = marginal.weigh(np.ones(blocks)).sum()
            llf += level / shares
            scores += slope if summed else slope / shares
        return Value(llf, np.ones(blocks), scores)
