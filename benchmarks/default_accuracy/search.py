"""Coordinates in which a mixed likelihood is smooth up to its bounds, and Newton's method in them.

The model's parameters are the coefficients, the (marginal) standard deviations and phi. In the
search each standard deviation becomes its variance's share of the variance so far, starting from
that of the link's error, and a binary model's coefficients are divided by the total standard
deviation. Zero and infinite variances are then both ordinary points on the faces of a box.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from designs import SLOPE, Design
from scipy import optimize

Function = Callable[[np.ndarray], float]

LINK_VARIANCE = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6, "poisson": 4.0}
LARGEST_SHARE = 1 - 1 / (1 + 15**2)  # an effect with 15 times the sd of everything before it
LARGEST_COEFFICIENT = 100.0
FEW_ROWS = 1500  # up to which every start is searched from


@dataclass(frozen=True)
class Box:
    """The search coordinates of one design."""

    design: Design

    @property
    def sds(self) -> slice:
        return slice(2, 2 + len(self.design.sds))

    @property
    def bounds(self) -> np.ndarray:
        """The lower bounds and the upper bounds."""
        pairs = [(-LARGEST_COEFFICIENT, LARGEST_COEFFICIENT)] * 2
        pairs += [(0, LARGEST_SHARE)] * len(self.design.sds)
        if self.design.structure == "serial":
            pairs.append((-1, 1))
        return np.array(pairs).T

    def truth(self, intercept: float) -> np.ndarray:
        parameters = [intercept, SLOPE, *self.design.sds]
        if self.design.structure == "serial":
            parameters.append(self.design.phi)
        return self.point(np.array(parameters))

    def parameters(self, point: np.ndarray) -> np.ndarray:
        parameters = point.copy()
        totals = np.cumprod(1 / (1 - point[self.sds]))
        parameters[self.sds] = np.sqrt(LINK_VARIANCE[self.design.family] * totals * point[self.sds])
        if self.design.family != "poisson":
            parameters[:2] *= np.sqrt(totals[-1])
        return parameters

    def point(self, parameters: np.ndarray) -> np.ndarray:
        point = parameters.copy()
        variances = parameters[self.sds] ** 2 / LINK_VARIANCE[self.design.family]
        totals = 1 + np.cumsum(variances)
        point[self.sds] = variances / totals
        if self.design.family != "poisson":
            point[:2] /= np.sqrt(totals[-1])
        return np.clip(point, *self.bounds)

    def reported(self, point: np.ndarray) -> np.ndarray:
        """The parameters as a fit reports them, with the sd of a series' innovations."""
        parameters = self.parameters(point)
        if self.design.structure == "serial":
            parameters[2] *= np.sqrt(1 - parameters[3] ** 2)
        return parameters

    def is_infinite(self, point: np.ndarray) -> bool:
        """Whether the point is on a face that stands for an infinite parameter."""
        return bool(
            point[self.sds].max() >= LARGEST_SHARE - 1e-9
            or np.abs(point[:2]).max() >= LARGEST_COEFFICIENT - 1e-9
        )


class Expansion(NamedTuple):
    """A log-likelihood to second order about a point."""

    point: np.ndarray
    value: float
    score: np.ndarray
    information: np.ndarray

    def at(self, point: np.ndarray) -> float:
        step = point - self.point
        return float(self.value + self.score @ step - step @ self.information @ step / 2)

    def moved(self, point: np.ndarray) -> "Expansion":
        score = self.score - self.information @ (point - self.point)
        return Expansion(point, self.at(point), score, self.information)

    def scales(self) -> np.ndarray:
        """Each coordinate's standard error, were the others known, and at most 1."""
        return np.maximum(np.abs(np.diag(self.information)), 1) ** -0.5

    def free(self, bounds: np.ndarray) -> np.ndarray:
        """Which coordinates the score does not hold against a bound."""
        low = (self.point <= bounds[0]) & (self.score <= 0)
        high = (self.point >= bounds[1]) & (self.score >= 0)
        return ~(low | high)

    def summit(self, bounds: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """The highest point within bounds, once every direction is made concave."""
        free = self.free(bounds)
        scales = self.scales()[free]
        scaled = self.information[np.ix_(free, free)] * np.outer(scales, scales)
        curvatures, axes = np.linalg.eigh(scaled)
        roots = np.sqrt(np.abs(curvatures) + damping + 1e-7)
        step = optimize.lsq_linear(
            roots[:, None] * axes.T,
            axes.T @ (scales * self.score[free]) / roots,
            tuple((bounds - self.point)[:, free] / scales),
            method="bvls",
        ).x
        point = self.point.copy()
        point[free] += scales * step
        for bound in bounds:
            point = np.where(np.abs(point - bound) < 1e-12, bound, point)
        return point


def expand(
    function: Function, point: np.ndarray, steps: np.ndarray, bounds: np.ndarray, sides: int = 2
) -> Expansion:
    """By differences that stay within bounds. One side gives rougher mixed derivatives."""
    near = np.where(point + steps > bounds[1], -steps, steps)
    central = (point - steps >= bounds[0]) & (point + steps <= bounds[1])
    far = np.where(central, -near, 2 * near)
    value = function(point)
    rises = [np.array([function(point + m) - value for m in np.diag(d)]) for d in (near, far)]
    curvature = 2 * (rises[0] / near - rises[1] / far) / (near - far)
    hessian = np.diag(curvature)
    for i, j in itertools.combinations(range(len(point)), 2):
        for moves, rise in zip((near, far)[:sides], rises, strict=False):
            corner = point.copy()
            corner[[i, j]] += moves[[i, j]]
            mixed = function(corner) - value - rise[i] - rise[j]
            hessian[i, j] += mixed / (moves[i] * moves[j] * sides)
        hessian[j, i] = hessian[i, j]
    return Expansion(point, value, rises[0] / near - curvature * near / 2, -hessian)


def climb(
    function: Function, point: np.ndarray, bounds: np.ndarray, known: Expansion | None = None
) -> Expansion:
    """A local peak, or the `known` one as soon as the search has come to it."""
    steps = np.full(len(point), 1e-4)
    damping = 0.0
    for _ in range(60):
        here = expand(function, point, steps, bounds, sides=1)
        if not np.isfinite(here.information).all():
            return here._replace(value=-np.inf)
        steps = np.minimum(0.02 * here.scales(), 2e-3)
        while True:
            point = here.summit(bounds, damping)
            gain = function(point) - here.value
            if gain > 0:
                break
            if here.score @ (point - here.point) < 2e-5:
                return here
            damping = max(5 * damping, 1e-3)
        is_quadratic = abs((here.at(point) - here.value) / gain - 1) < 0.03 and damping < 1e-5
        if gain < (5e-3 if is_quadratic else 2e-5):
            return here.moved(point)
        damping /= 10
        if known is not None:
            is_close = np.abs((point - known.point) / known.scales()).max() < 1
            if is_close and here.value + gain < known.value:
                return known
    return here


class Peak(NamedTuple):
    """The highest point of an exact likelihood, with the oracle's own errors."""

    expansion: Expansion
    error: float  # of the estimates, in standard errors
    llf_error: float
    peaks: int  # how many different ones the starts led to
