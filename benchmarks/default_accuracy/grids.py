"""The exact maximum for nested and serial designs, from likelihoods on grids.

The search starts from the true parameters, and again from small and from large variances: always
for up to 1,500 rows, and beyond that if the likelihood rises anywhere on the way there. A series
whose variance is less than six standard errors from zero also starts from five values of phi.

The highest peak is polished on a finer grid, and how far that moves it is the recorded error of the
estimates. A third grid, finer again, gives the log-likelihood and its error.
"""

import functools
import math

import numpy as np
import pandas as pd
from designs import Design
from kernels import Rows, group_integrals, nested_integrals, offsets, series_filter
from pooling import Pooled
from search import FEW_ROWS, Box, Expansion, Function, Peak, climb, expand


def log_likelihood(design: Design, table: pd.DataFrame, fineness: float = 1.0) -> Function:
    """The exact log-likelihood, as a function of the search coordinates."""
    rows = Rows.of(design.family, table, fineness)
    x = table["x"].to_numpy()
    constant = rows.saturated()
    if design.structure == "nested":
        pooled = Pooled(design.family, table, "b", fineness)
        outer = offsets(table.groupby("b")["a"].first())

        def integral(index: np.ndarray, inner_sd: float, outer_sd: float) -> float:
            index, rest = pooled.index(index)
            sds = (inner_sd, outer_sd)
            return rest + nested_integrals(pooled.rows, index, pooled.groups, outer, sds)
    else:
        integral = Series(rows, table).integral

    @functools.lru_cache(maxsize=8)
    def cached(*point: float) -> float:
        intercept, slope, *rest = Box(design).parameters(np.array(point))
        return constant + integral(intercept + slope * x, *rest)

    return lambda point: cached(*point)


class Series:
    """Autoregressions, up to and including phi = 1 and phi = -1."""

    def __init__(self, rows: Rows, table: pd.DataFrame) -> None:
        self.rows = rows
        self.t = table["t"].to_numpy()
        self.groups = offsets(table["g"])
        self.times = offsets(table["g"], table["t"])
        self.series = np.searchsorted(self.times, self.groups)
        self.margin = min(0.005, 0.1 / (self.t.max() + 1)) / rows.fineness

    def integral(self, index: np.ndarray, sd: float, phi: float) -> float:
        """Next to a bound, where the grid would be endless, this interpolates in phi."""
        gap = (1 - abs(phi)) / self.margin
        if gap >= 1 and sd > 0:
            return series_filter(self.rows, index, self.times, self.series, sd, phi)
        sign = math.copysign(1, phi)
        modes = np.zeros(len(self.groups) - 1)
        bound = group_integrals(self.rows, index, sign**self.t, self.groups, 0.0, sd, modes)
        if gap == 0 or sd == 0:
            return bound
        near, far = (
            series_filter(self.rows, index, self.times, self.series, sd, sign * (1 - distance))
            for distance in (self.margin, 2 * self.margin)
        )
        if not math.isfinite(near + far):
            return -math.inf
        return bound + gap * (near - bound) + gap * (gap - 1) / 2 * (far - 2 * near + bound)


def maximum(design: Design, table: pd.DataFrame, truth: np.ndarray) -> Peak:
    box = Box(design)
    rough = log_likelihood(design, table, fineness=0.75 if design.structure == "nested" else 0.9)
    best = climb(rough, truth, box.bounds)
    heights = [best.value]
    for start in _other_starts(box, rough, best):
        found = climb(rough, start, box.bounds, known=best)
        if all(0.01 < abs(found.value - height) < np.inf for height in heights):
            heights.append(found.value)
        if found.value > best.value:
            best = found
    function = log_likelihood(design, table)
    peak = expand(function, best.point, np.minimum(0.04 * best.scales(), 2e-3), box.bounds)
    point = peak.summit(box.bounds)
    gain = function(point) - peak.value
    if gain > 0:
        peak = peak.moved(point)
    llf = log_likelihood(design, table, fineness=1.3)(peak.point)
    llf_error = abs(llf - function(peak.point))
    return Peak(peak._replace(value=llf), math.sqrt(2 * max(gain, 0)), llf_error, len(heights))


def _other_starts(box: Box, function: Function, first: Expansion) -> list[np.ndarray]:
    starts = []
    for share in (0.1, 0.8):
        start = first.point.copy()
        start[box.sds] = share
        if box.design.rows <= FEW_ROWS or _has_valley(function, first.point, start):
            starts.append(start)
    if box.design.structure == "serial":
        variance = np.linalg.pinv(first.information)[2, 2]
        if not first.point[2] ** 2 > 36 * variance > 0:
            share = np.clip(first.point[2], 0.02, 0.5)
            starts += [np.r_[first.point[:2], share, phi] for phi in (-0.95, -0.5, 0, 0.5, 0.95)]
    return starts


def _has_valley(function: Function, peak: np.ndarray, end: np.ndarray) -> bool:
    heights = np.array([function(point) for point in np.linspace(peak, end, 4)])
    return bool(np.any(heights[1:] > heights[:-1]))
