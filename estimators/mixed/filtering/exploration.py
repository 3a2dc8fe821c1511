"""Finding the highest peak, in coordinates that have no ridges and no infinitely distant ends.

With one binary outcome to a state, the data say little of how the latent variance divides between
the states and the link's own error. The likelihood then has a long curved ridge, along which the
coefficients grow with the standard deviation, and often a second peak at another phi. Dividing the
coefficients by the latent standard deviation straightens that ridge.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, largest
from ...families import CLOGLOG, LOGIT, PROBIT
from ...numerics.quasi_newton import Climb, climb, make_positive
from ..marginal import Marginal
from ..rules import Rule

_LINK_SD = {LOGIT: math.pi / math.sqrt(3), PROBIT: 1.0, CLOGLOG: math.pi / math.sqrt(6)}
_OTHER_SD = 2.0  # takes its place in the other families
_LARGEST_SD = 43.0  # of all effects together; beyond what counts as running away
_LARGEST_ODDS = 1e6  # of phi to the root of 1 - phi^2
_STARTS = (0.35, 0.9, -0.35, -0.9)  # correlations over the usual gap between states
_FAR_SD = 3.0  # of the states at one more start, over that of the link's error
_ROUGH = 1e-3
_FINER = (1e-5, 1e-6, 1e-7, 1e-8)
_LOST_SD = 32.0  # a search beyond it has run away, and the grids' noise would stall a finer one
_TIE = 1e-6
_SHARP = 0.1  # a standard error of a folded variance parameter
_EVIDENT = 10.0  # a gain in log-likelihood over the model without effects
_IMAGINARY_STEP = 1e-30


class Exploration:
    def __init__(self, marginal: Marginal, rule: Rule) -> None:
        self._marginal = marginal
        self._rule = rule
        self._unit = _LINK_SD.get(marginal.family, _OTHER_SD)
        first = marginal.spread.start
        persistence = marginal.variances.persistence
        self._sds = first + marginal.variances.diagonal
        self._phi = None if persistence is None else first + persistence
        gaps = np.concatenate([factor.distance for factor in marginal.layout.factors])
        self._gap = float(np.median(gaps[gaps > 0]))

    def highest(self) -> Climb:
        """In the working parameters."""
        starts = self._starts()
        found = climb(self._objective, starts[0], None, _ROUGH)
        iterations = found.iterations
        if not self._is_sharp(found):
            for start in (*starts[1:], *self._far_on_the_ridge(found)):
                other = climb(self._objective, start, None, _ROUGH)
                iterations += other.iterations
                if other.llf > found.llf + _TIE or math.isnan(found.llf):
                    found = other
        for tolerance in _FINER:
            found = climb(self._objective, found.point, found.metric, tolerance)
            iterations += found.iterations
            if not found.converged or largest(self._working(found.point)[0][self._sds]) > _LOST_SD:
                break
        point, jacobian = self._working(found.point)
        inverse = np.linalg.pinv(jacobian)
        metric = make_positive(inverse.T @ found.metric @ inverse)
        return Climb(point, found.llf, metric, found.converged, iterations)

    def _starts(self) -> list[Floats]:
        """The most likely first. The pooled coefficients are on the latent scale already."""
        start = self._marginal.start
        start[self._sds] /= 2 * self._unit
        if self._phi is None:
            return [start]
        starts = np.tile(start, (len(_STARTS), 1))
        starts[:, self._phi] = self._folded_phi(np.array(_STARTS))
        points = self._unfold(starts)
        llfs = [self._marginal.evaluate(self._rule, point, gradient=False)[0] for point in points]
        return list(starts[np.argsort(np.negative(llfs), kind="stable")])

    def _folded_phi(self, over_the_gap: Floats) -> Floats:
        phi = np.sign(over_the_gap) * np.abs(over_the_gap) ** (1 / self._gap)
        odds = phi / np.sqrt(1 - phi**2)
        return np.asarray(np.tan(np.arctan(odds / math.sqrt(self._gap)) / 2))

    def _far_on_the_ridge(self, found: Climb) -> list[Floats]:
        """Large states with a short memory, which give the latent values the same correlation."""
        if self._phi is None or self._marginal.family not in _LINK_SD or len(self._sds) > 1:
            return []
        point = self._working(found.point)[0]
        variance = float(point[self._sds[0]]) ** 2
        if not variance < (_FAR_SD * self._unit) ** 2:
            return []
        phi = np.tanh(point[[self._phi]])
        correlation = (
            np.sign(phi) * np.abs(phi) ** self._gap * variance / (variance + self._unit**2)
        )
        start = found.point.copy()
        start[self._sds] = math.tan(math.atan(_FAR_SD) / 2)
        start[[self._phi]] = self._folded_phi(correlation)
        return [start]

    def _is_sharp(self, found: Climb) -> bool:
        """Whether the effects are so evident and well determined that no rival peak is likely."""
        variances = np.linalg.inv(found.metric).diagonal()[self._marginal.spread]
        if not found.converged or variances.max() > _SHARP**2:
            return False
        pooled = self._marginal.start
        pooled[self._sds] = 0.0
        return found.llf > self._marginal.evaluate(self._rule, pooled, gradient=False)[0] + _EVIDENT

    def _objective(self, folded: Floats) -> tuple[float, Floats]:
        point, jacobian = self._working(folded)
        llf, gradient = self._marginal.evaluate(self._rule, point)
        return llf, gradient @ jacobian

    def _working(self, folded: Floats) -> tuple[Floats, Floats]:
        """The working parameters, and their Jacobian by the complex step."""
        moved = self._unfold(folded + 1j * _IMAGINARY_STEP * np.eye(len(folded)))
        return moved[0].real.copy(), moved.imag.T / _IMAGINARY_STEP

    def _unfold(self, folded: NDArray[Any]) -> NDArray[Any]:
        """(point, parameter)"""
        points = folded.copy()
        ratios = _stretch(folded[:, self._sds], _LARGEST_SD / self._unit)
        points[:, self._sds] = self._unit * ratios
        if self._marginal.family in _LINK_SD:
            latent = np.sqrt(1 + (ratios**2).sum(axis=1, keepdims=True))
            points[:, : self._marginal.spread.start] *= latent
        if self._phi is not None:
            odds = math.sqrt(self._gap) * _stretch(folded[:, [self._phi]], _LARGEST_ODDS)
            points[:, [self._phi]] = np.arcsinh(odds)
        return points


def _stretch(vectors: NDArray[Any], longest: float) -> NDArray[Any]:
    """Takes the unit ball to one of radius ``longest``, and folds all outside it back in.

    A length of tan(a / 2) becomes about tan(a). A likelihood that rises all the way to the rim has
    an ordinary peak there.
    """
    square = (vectors**2).sum(axis=1, keepdims=True)
    return np.asarray(vectors / np.sqrt((1 - square) ** 2 / 4 + square / longest**2))
