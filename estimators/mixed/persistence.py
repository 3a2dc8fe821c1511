"""The search in an autoregression's phi, where the likelihood has several peaks and two ends.

Laplace's approximation explores, since it is cheap. A rule is asked only about what that proposes.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..arrays import Floats
from ..numerics.quasi_newton import Climb, Objective, climb, make_positive
from .marginal import Marginal
from .residual import AT_ZERO
from .rules import SUSPECT_SD, Rule

_STARTS = np.array([-0.95, -0.75, -0.35, 0.35, 0.75, 0.95])  # correlations over the usual gap
_FAINT = np.array(0.3)
_SPACING = 0.5  # of the grid, in atanh of that correlation
_NEARLY_THERE = 1e-5  # a search's tolerance until it tries the end of phi's range
_NO_LOSS = 1e-4  # at that end; rounding error in the log-likelihood can be a tenth of this
_TIE = 1e-8  # as between phi and -phi, when all gaps are even
_SHARP = 0.2  # a standard error of atanh(phi)
_PROFILE_TOLERANCE = 1e-3
_TINY_SD = 1e-3
_SMALL_SD = 0.05
_TRIAL_SD = 0.15
_TRIAL_RESIDUAL = -0.7
_MOST_RIVALS = 2


def bounded_objective(marginal: Marginal, rule: Rule) -> Objective:
    """The likelihood, made flat beyond the end of phi's range, where rounding error would rule."""
    variances = marginal.variances
    if variances.persistence is None:
        return partial(marginal.evaluate, rule)
    j = marginal.spread.start + variances.persistence

    def objective(point: Floats) -> tuple[float, Floats]:
        if not variances.at_unit_root(point[j]):
            return marginal.evaluate(rule, point)
        end = np.copysign(variances.unit_root, point[j])
        llf, gradient = marginal.evaluate(rule, _with(point, j, end))
        return llf, _with(gradient, j, 0.0)

    return objective


class PhiSearch:
    """For a model with an autoregression."""

    def __init__(self, marginal: Marginal, rule: Rule, tolerance: float) -> None:
        assert marginal.variances.persistence is not None
        self._marginal = marginal
        self._variances = marginal.variances
        self._rule = rule
        self._laplace = Rule()
        self._tolerance = tolerance
        self._phi = marginal.spread.start + marginal.variances.persistence
        self._sd = marginal.spread.start + marginal.variances.autoregression
        # A series cannot tell apart values of phi whose memory is much longer than itself.
        self._longest = np.log(2 * self._variances.series_length) / 2 + _SPACING

    def start(self) -> Floats:
        """The model's start, with the best of a few values of phi."""
        values = self._variances.working_phi(_STARTS)
        trials = [_with(self._marginal.start, self._phi, value) for value in values]
        llfs = [self._value(self._rule, trial) for trial in trials]
        return trials[int(np.argmax(llfs))]

    def climb(self, start: Floats, metric: Floats | None) -> Climb:
        """To the nearest peak. Phi = 1 is infinitely far, so a search on its way is taken there."""
        objective = bounded_objective(self._marginal, self._rule)
        search = partial(climb, objective, difference=self._rule.difference)
        rough = search(start, metric, max(self._tolerance, _NEARLY_THERE))
        point, metric, tolerance = rough.point, rough.metric, self._tolerance
        if abs(point[self._phi]) > self._variances.working_phi(np.tanh(self._longest)):
            end = _with(point, self._phi, np.copysign(self._variances.unit_root, point[self._phi]))
            if objective(end)[0] > rough.llf - _NO_LOSS:
                point = end
                metric = _held(metric, self._phi)
                tolerance = max(tolerance, _NEARLY_THERE)  # rounding error would stall it
        if point is rough.point and not rough.converged:
            return rough
        found = search(point, metric, tolerance)
        return found._replace(iterations=rough.iterations + found.iterations)

    def highest(self, found: Climb) -> Climb:
        """The peak that was found, unless another value of phi has a higher one."""
        if not np.isfinite(found.llf):
            return found
        if abs(found.point[self._sd]) < _SMALL_SD:
            found = self._better(found, self._way_from_zero(found.point))
        for start, allowance in list(self._rivals(found))[:_MOST_RIVALS]:
            if self._value(self._rule, start) > found.llf - allowance:
                found = self._better(found, start)
        if self._marginal.normal and self._is_noise(found.point):
            # States without memory trade off with the residual along a ridge. This is its end.
            end = _with(found.point, self._sd, self._with_residual(found.point))
            end[-1] = AT_ZERO
            if self._value(self._rule, end) > found.llf - _PROFILE_TOLERANCE:
                found = self._better(found, end)
        return found

    def _is_noise(self, point: Floats) -> bool:
        return abs(point[self._sd]) > _SMALL_SD and not self._has_memory(point)

    def _has_memory(self, point: Floats) -> bool:
        return bool(abs(point[self._phi]) > self._variances.working_phi(_FAINT))

    def _with_residual(self, point: Floats) -> float:
        """The standard deviation of a state and a residual together."""
        return float(np.hypot(self._marginal.residual(point), point[self._sd]))

    def _better(self, found: Climb, start: Floats | None) -> Climb:
        if start is None:
            return found
        other = self.climb(start, None)
        best = other if other.converged and other.llf > found.llf + _TIE else found
        return best._replace(iterations=found.iterations + other.iterations)

    def _grid(self, point: Floats) -> Floats:
        """Values of atanh(phi) in ascending order. The outermost stand for the ends."""
        half = np.arange(_SPACING / 2, self._longest, _SPACING)
        half = self._variances.working_phi(np.tanh(np.append(half, self._longest + 2 * _SPACING)))
        if self._variances.at_unit_root(point[self._phi]):  # a long step may have passed a peak
            half = np.append(half, np.arange(half[-1] + 1.5, self._variances.unit_root - 0.5, 1.5))
        return np.concatenate([-half[::-1], half])

    def _way_from_zero(self, point: Floats) -> Floats | None:
        """Without variance the likelihood is flat in phi, but its slope in the variance is not.

        Laplace's approximation has that slope exactly.
        """
        tiny = _with(point, self._sd, _TINY_SD)

        def slope(value: float) -> float:
            gradient = self._marginal.evaluate(self._laplace, _with(tiny, self._phi, value))[1]
            return float(np.nan_to_num(gradient[self._sd], nan=-np.inf))

        slopes = {value: slope(value) for value in self._grid(point)}
        best = max(slopes, key=slopes.__getitem__)
        for step in (_SPACING / 2, _SPACING / 4):  # it may be positive only between grid points
            slopes |= {value: slope(value) for value in (best - step, best + step)}
            best = max(slopes, key=slopes.__getitem__)
        if slopes[best] <= 0:
            return None
        return _with(_with(point, self._phi, best), self._sd, _SMALL_SD)

    def _rivals(self, found: Climb) -> Iterator[tuple[Floats, float]]:
        """The peaks of a rough profile in phi, best first, and how much each may yet gain."""
        grid, start = self._grid(found.point), self._marginal.inside(found.point)
        memory = self._has_memory(start)
        # Where the data say much, only a process of quite another kind can be a rival.
        if memory and np.linalg.inv(found.metric)[self._phi, self._phi] < _SHARP**2:
            grid = self._variances.working_phi(_STARTS)
        if self._marginal.normal and not memory:  # it may stand in for the residual
            start[-1] = np.log(self._with_residual(start))
            start[self._sd] = 0.0
        start[self._sd] = max(abs(start[self._sd]), _TRIAL_SD)
        if self._marginal.normal:  # on its way to zero, the residual's slope vanishes
            start[-1] = max(start[-1], _TRIAL_RESIDUAL)
        level = self._value(self._laplace, found.point)
        metric = _held(found.metric, self._phi)
        profile = [self._profile(_with(start, self._phi, phi), metric, level) for phi in grid]
        llfs = np.nan_to_num([one.llf for one in profile], nan=-1e300)
        own = int(np.searchsorted(grid, found.point[self._phi]))
        for j in np.argsort(-llfs):
            point, around = profile[j].point, llfs[max(j - 1, 0) : j + 2]
            if llfs[j] < around.max() or not self._is_plausible(point, llfs[j]):
                continue
            between = llfs[j + 1 : own] if j < own else llfs[own:j]
            # Without a valley on the way, this is the flank of the peak that is known.
            allowance = 0.1 + (llfs[j] - around.min()) / 4 if (between < llfs[j]).any() else 0.0
            if llfs[j] > level - allowance:
                yield point, allowance

    def _is_plausible(self, point: Floats, llf: float) -> bool:
        if not self._marginal.normal and abs(point[self._sd]) > SUSPECT_SD:
            return False
        return llf > self._value(self._laplace, _with(point, self._sd, 0.0))

    def _profile(self, point: Floats, metric: Floats, level: float) -> Climb:
        """Maximise with phi held, for as long as ``level`` seems within reach."""

        def objective(at: Floats) -> tuple[float, Floats]:
            llf, gradient = self._marginal.evaluate(self._laplace, at)
            return llf, _with(gradient, self._phi, 0.0)

        while True:
            tolerance = max(_PROFILE_TOLERANCE, (level - objective(point)[0]) / 10)
            found = climb(objective, point, metric, tolerance)
            if not (found.converged and found.iterations):
                return found
            point, metric = found.point, found.metric

    def _value(self, rule: Rule, point: Floats) -> float:
        llf = self._marginal.evaluate(rule, point, gradient=False)[0]
        return -np.inf if np.isnan(llf) else llf


def _with(values: Floats, j: int, value: float) -> Floats:
    changed = values.copy()
    changed[j] = value
    return changed


def _held(metric: Floats, j: int) -> Floats:
    """A metric under which parameter ``j`` stays where it is while its slope is zero."""
    metric = metric.copy()
    metric[j] = metric[:, j] = 0.0
    metric[j, j] = 1.0
    return make_positive(metric)
