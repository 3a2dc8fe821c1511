"""Unit effects, and perhaps time effects: which rows inform them, and projections off them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..arrays import ALL, Bools, Floats, Ints
from ..data.panel import Panel, Runs
from ..data.spells import check_constant_within_units
from ..errors import InputError, counted
from ..numerics.jit import kernel
from ..numerics.likelihood import invert
from ..numerics.moments import center_within

MOST_PERIODS = 3000  # time effects are solved for as one dense system


@dataclass(frozen=True)
class Effects:
    """The effects of a panel in which every unit and every period is informative."""

    runs: Runs
    weights: Floats  # (row,), constant within a unit
    period: Ints  # (row,): codes of the distinct times; empty without time effects
    free: Ints  # the periods whose effects are estimated; the others are zero

    @cached_property
    def periods(self) -> int:
        return int(self.period.max()) + 1 if len(self.period) else 0

    def time_part(self, effects: Floats, rows: slice = ALL) -> Floats:
        """Each row's time effect, from those of the free periods: (free, ...) to (row, ...)."""
        every = np.zeros((self.periods, *effects.shape[1:]))
        every[self.free] = effects
        return every[self.period[rows]]

    def by_period(self, values: Floats, rows: slice = ALL) -> Floats:
        """Weighted sums of (row, column) over each period's rows."""
        return _sum_by_period(self.period[rows], self.periods, self.weights[rows], values)

    def time_information(self, curvature: Floats) -> Floats:
        """The information on the free time effects once the unit effects have followed."""
        full = _time_information(*self.runs, self.period, self.periods, curvature * self.weights)
        return full[np.ix_(self.free, self.free)]

    def residuals(self, curvature: Floats, matrix: Floats) -> Floats:
        """``matrix`` less its projection on the effects, weighted by ``curvature``."""
        centred = center_within(*self.runs, curvature, matrix)
        if len(self.free) == 0:
            return centred
        moments = self.by_period(centred * curvature[:, None])[self.free]
        fitted = self.time_part(invert(self.time_information(curvature)) @ moments)
        return center_within(*self.runs, curvature, centred - fitted)


def find_effects(panel: Panel, two_way: bool) -> Effects:
    runs, none = panel.runs(), np.arange(0)
    if not two_way:
        return Effects(runs, panel.frequencies(), none, none)
    assert panel.time is not None
    times, period = np.unique(panel.time, return_inverse=True)
    if len(times) > MOST_PERIODS:
        raise InputError(
            f"Time effects are limited to {MOST_PERIODS:,} periods, and there are {len(times):,}. "
            "If there are fewer units and no lags, swap 'unit' and 'time'."
        )
    # Periods that no unit links need a base each.
    linked = (period, runs.spread(period[runs.first]))
    graph = coo_array((np.ones(len(period)), linked), shape=(len(times), len(times)))
    _, bases = np.unique(connected_components(graph, directed=False)[1], return_index=True)
    return Effects(runs, panel.frequencies(), period, np.setdiff1d(np.arange(len(times)), bases))


def informative_rows(panel: Panel, binary: bool, two_way: bool) -> Bools:
    """The rows whose effects are finite. Dropping periods can spoil units, and the reverse."""
    check_constant_within_units(panel)
    runs = panel.runs()
    if not two_way:
        return np.asarray(runs.spread(_is_finite(runs.sum(panel.outcome), runs.length, binary)))
    assert panel.time is not None
    groups = runs.spread(np.arange(len(runs.first))), np.unique(panel.time, return_inverse=True)[1]
    keep = np.ones(len(panel.outcome), dtype=np.bool_)
    while True:
        before = np.count_nonzero(keep)
        for group in groups:
            total, count = np.bincount(group, panel.outcome * keep), np.bincount(group, keep)
            keep &= _is_finite(total, count, binary)[group]
        if np.count_nonzero(keep) == before:
            return keep


def _is_finite(total: Floats | Ints, count: Floats | Ints, binary: bool) -> Bools:
    return (total > 0) & (total < count) if binary else total > 0


def describe_uninformative(panel: Panel, informative: Panel, two_way: bool) -> tuple[str, ...]:
    rows = len(panel.outcome) - len(informative.outcome)
    if rows == 0:
        return ()
    what = counted(len(panel.runs().first) - len(informative.runs().first), "unit")
    if two_way:
        assert panel.time is not None and informative.time is not None
        periods = len(np.unique(panel.time)) - len(np.unique(informative.time))
        what += f" and {counted(periods, 'period')}" if periods else ""
    return (
        f"Uninformative: {what} ({counted(rows, 'row')}) that an infinite effect fits exactly.",
    )


@kernel
def _sum_by_period(period: Ints, periods: int, weights: Floats, values: Floats) -> Floats:
    sums = np.zeros((periods, values.shape[1]))
    for row in range(len(period)):
        for j in range(values.shape[1]):
            sums[period[row], j] += weights[row] * values[row, j]
    return sums


@kernel
def _time_information(
    first: Ints, length: Ints, period: Ints, periods: int, curvature: Floats
) -> Floats:
    """A graph Laplacian. Building the diagonal from the rest avoids any cancellation."""
    information = np.zeros((periods, periods))
    for run in range(len(first)):
        start, stop = first[run], first[run] + length[run]
        total = 0.0
        for row in range(start, stop):
            total += curvature[row]
        if total > 0.0:
            for row in range(start, stop):
                share = curvature[row] / total
                for other in range(start, row):
                    information[period[row], period[other]] -= share * curvature[other]
    for later in range(periods):
        for earlier in range(later):
            link = information[earlier, later] = information[later, earlier]
            information[later, later] -= link
            information[earlier, earlier] -= link
    return information
