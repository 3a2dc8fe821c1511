"""Coefficients, followed by the free entries of the effects' covariance matrix.

The estimating equations are close to linear in these, and a variance of zero is no special point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..mixed.parameters import Parameters

_PROJECTION_STEPS = 5000
_DIVERGED = 1e3


class Solved(NamedTuple):
    point: Floats
    converged: bool
    iterations: int


class Space:
    def __init__(self, model: Parameters) -> None:
        self.model, self.coefficients = model, model.spread.start
        self.parameter = model.variances.table()
        self.patterns = 1.0 * (self.parameter == np.arange(self.parameter.max() + 1)[:, None, None])
        self._entries = self.patterns.sum(axis=(1, 2))

    def covariance(self, point: Floats) -> Floats:
        return np.tensordot(point[self.coefficients :], self.patterns, 1)

    def point(self, coefficients: Floats, covariance: Floats) -> Floats:
        return np.append(coefficients, np.tensordot(self.patterns, covariance) / self._entries)

    def floored(self, point: Floats, least: float = 0.0) -> Floats:
        """The same, with no eigenvalue of the matrix below ``least``."""
        return self.point(point[: self.coefficients], self.power(point, 1.0, least))

    def power(self, point: Floats, exponent: float, least: float = 0.0) -> Floats:
        values, vectors = np.linalg.eigh(self.covariance(point))
        return np.asarray((vectors * np.maximum(values, least) ** exponent) @ vectors.T)

    def working(self, point: Floats) -> Floats:
        variances = self.model.variances.from_covariance(self.covariance(point))
        return np.append(point[: self.coefficients], variances)

    def from_working(self, working: Floats) -> Floats:
        root = self.model.variances.root(working[self.model.spread])
        return self.point(working[: self.coefficients], root @ root.T)

    def slopes(self, working: Floats) -> Floats:
        """The derivatives of ``from_working``, which is quadratic."""
        steps = np.eye(len(working)) / 2
        return np.column_stack(
            [self.from_working(working + h) - self.from_working(working - h) for h in steps]
        )

    def nearest(self, target: Floats, metric: Floats) -> Floats:
        """The closest point whose matrix is a covariance matrix, by ADMM."""
        if np.linalg.eigvalsh(self.covariance(target))[0] >= 0:
            return target
        norm = np.append(np.zeros(self.coefficients), self._entries)
        own = np.linalg.inv(np.linalg.inv(metric)[self.coefficients :, self.coefficients :])
        values = np.abs(np.linalg.eigvalsh(own))
        spring = np.sqrt(values.min() * values.max()) * norm
        inverse, pull = np.linalg.inv(metric + np.diag(spring)), metric @ target
        feasible, excess = self.floored(target), np.zeros(len(target))
        for _ in range(_PROJECTION_STEPS):
            free = inverse @ (pull + spring * (feasible - excess))
            before, feasible = feasible, self.floored(free + excess)
            excess += free - feasible
            if max(np.abs(free - feasible).max(), np.abs(feasible - before).max()) < 1e-13:
                break
        return feasible

    def solve(
        self,
        propose: Callable[[Floats], tuple[Floats, Floats]],
        start: Floats,
        tolerance: float,
        iterations: int,
    ) -> Solved:
        """Take the steps that ``propose`` gives, within the covariance matrices, until they vanish.

        It also gives the metric in which a step is squared for ``tolerance``. Steps are shortened
        while they swing back and forth.
        """
        point, share, last = start, 1.0, np.zeros(len(start))
        for iteration in range(1, iterations + 1):
            try:
                step, metric = propose(point)
                if not np.isfinite(step).all():
                    break
                target = self.nearest(point + step, metric)
            except np.linalg.LinAlgError:
                break
            step = target - point
            if step @ metric @ step < tolerance:
                return Solved(target, True, iteration)
            swung = step @ metric @ last < -0.5 * (last @ metric @ last)
            share, last = share / 2 if swung else min(1.0, 1.5 * share), step
            reach = max(1.0, np.abs(point).max()) / np.abs(step).max()
            point = point + min(share, reach) * step
            if np.abs(point).max() > _DIVERGED:
                break
        return Solved(point, False, iteration)
