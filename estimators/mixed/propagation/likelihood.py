"""The marginal log-likelihood as a signed sum of approximations by expectation propagation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Bools, Floats, largest
from ..parameters import Parameters
from ..rules import LARGEST_SD, Rule, Value
from .cells import Cells
from .fixed_point import Propagation

_TINY_SD = 0.02


@dataclass(frozen=True)
class Remainder:
    """What the exact log-likelihood is known to add near a point: a level, and a slope there.

    For the standard deviations among the parameters, ``even`` ones, it is linear in the root of
    1 + sd^2, so that like the likelihood it is smooth at zero and does not depend on their signs.
    The slope fades far from the point, so that it cannot draw a flat likelihood away.
    """

    point: Floats
    level: float
    slope: Floats
    even: Bools

    @classmethod
    def through(cls, model: Parameters, point: Floats, level: float, slope: Floats) -> "Remainder":
        """Beside a standard deviation of all but zero, a slope in it would be noise."""
        pivot = np.zeros(len(point), np.bool_)
        pivot[model.spread.start + model.variances.diagonal] = True
        tiny = pivot & (np.abs(point) < _TINY_SD)
        return cls(point, level, np.where(tiny, 0.0, slope), pivot & ~tiny)

    def at(self, working: Floats) -> tuple[float, Floats]:
        here, there = (np.where(self.even, np.hypot(1, at), at) for at in (working, self.point))
        rate_here, rate_there = (
            np.divide(at, folded, out=np.ones(len(at)), where=self.even)
            for at, folded in ((working, here), (self.point, there))
        )
        slope = self.slope / rate_there
        fading = 1 / np.hypot(1, (here - there) / np.maximum(np.abs(there), 1))
        return self.level + float(slope @ ((here - there) * fading)), slope * rate_here * fading**3


@dataclass(frozen=True)
class PropagatedLikelihood:
    cells: Cells
    terms: Mapping[Propagation, int]  # each approximation, and how often it counts
    tolerance: float  # of the sites
    remainder: Remainder | None = None

    def steeper(self, point: Floats, score: Floats) -> "PropagatedLikelihood":
        """The same, with ``score`` added to its own at ``point``."""
        level, slope = (0.0, 0 * score) if self.remainder is None else self.remainder.at(point)
        remainder = Remainder.through(self.cells.marginal, point, level, slope + score)
        return replace(self, remainder=remainder)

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
        within_reach = largest(working[marginal.spread]) < LARGEST_SD
        for propagation, times in self.terms.items():
            found = propagation.solve(f, working, self.tolerance) if within_reach else None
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
