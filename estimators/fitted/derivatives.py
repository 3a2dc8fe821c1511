"""The derivative of a design's columns in one variable, whatever its scale and skew."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..data.formula import Variable
from .design import Design
from .rowwise import take_rows

_SHRINKAGE = 8.0
_MOST_STEPS = 100
_AGREEMENT = 1e-6
_WORST_ERROR = 1e-3
_ROUNDING = 2 * np.finfo(np.float64).eps

_INTERVALS = 48
_PIECES = 16
_NARROWINGS = 13  # which take an interval to the last bits of its ends
_MOST_COMPANIONS = 8
_LEAST_JUMP = 1e-4  # as a share of the column's range


def differentiate(design: Design, variable: Variable) -> Floats:
    """(row, column), with NaN where the derivative is infinite."""
    if all(term.plain for term, _ in design.terms_of(variable)):  # linear in the variable
        at_one = design.with_variable(variable, np.ones(design.size))
        return at_one - design.with_variable(variable, np.zeros(design.size))
    with np.errstate(all="ignore"):
        return _shrink_steps(design, variable)


def _shrink_steps(design: Design, variable: Variable) -> Floats:
    """Central differences, with each row's step shrunk until two in a row agree.

    No one step serves all rows: log(1 + income) bends within a dollar at zero, and is lost in
    rounding over a dollar at a billion.
    """
    values = design.values[variable]
    step = _first_step(values)
    typical = _typical_size(design.observed)
    rows = np.arange(design.size)
    previous = _difference(design, variable, rows, step)[0]
    best = np.full_like(previous, np.nan)
    error = np.full_like(previous, np.inf)
    settled = np.zeros(previous.shape, dtype=np.bool_)
    for number in range(_MOST_STEPS):
        step /= _SHRINKAGE
        slope, width = _difference(design, variable, rows, step[rows])
        rounding = _ROUNDING * (np.abs(design.observed[rows]) + typical) / width
        change = np.abs(slope - previous)
        if number == 0:
            rounding[(slope == 0) & (change == 0)] = 0.0  # these do not move at all
        # A later step is the better one, unless rounding has begun to spoil a good earlier one.
        earlier = error[rows] / np.abs(best[rows])
        spoilt = (earlier < _WORST_ERROR) & ~((change + rounding) / np.abs(slope) < earlier)
        taken = ~(settled[rows] | spoilt)
        best[rows] = np.where(taken, slope, best[rows])
        error[rows] = np.where(taken, change + rounding, error[rows])
        agreement = _AGREEMENT + 8 * _ROUNDING * np.abs(values[rows, None]) / width
        settled[rows] |= change <= agreement * np.abs(slope) + 8 * rounding
        unsettled = ~settled[rows].all(axis=1) & (step[rows] > np.spacing(np.abs(values[rows])))
        rows = rows[unsettled]
        previous = slope[unsettled]
        if len(rows) == 0:
            break
    accurate = error <= _WORST_ERROR * np.abs(best)
    # A derivative of zero has no relative accuracy, and is judged by those of the other rows.
    negligible = error <= _WORST_ERROR * _typical_size(np.where(accurate, best, 0.0))
    return np.where(accurate | negligible, best, np.nan)


def _first_step(values: Floats) -> Floats:
    """Small beside the variable's spread, yet well above the rounding of a date in seconds."""
    low, middle, high = np.quantile(np.unique(values), [0.25, 0.5, 0.75])
    spread = np.maximum(np.abs(values - middle), (high - low) or abs(middle) or 1.0)
    return np.asarray(np.clip(1e-8 * np.abs(values), 1e-4 * spread, 0.1 * spread))


def _typical_size(matrix: Floats) -> Floats:
    """Each column's median size where it is not zero."""
    sizes = (np.abs(column[column != 0]) for column in matrix.T)
    return np.array([np.median(size) if len(size) else 0.0 for size in sizes])


def _difference(
    design: Design, variable: Variable, rows: Ints, step: Floats
) -> tuple[Floats, Floats]:
    """The slopes, and their steps' widths. Steps stay within the data's range, as splines must."""
    column = design.values[variable]
    values = take_rows(design.values, rows)
    up = np.minimum(column[rows] + step, column.max())
    down = np.maximum(column[rows] - step, column.min())
    up = np.where(up > down, up, down + step)
    above = design.matrix({**values, variable: up}, len(rows))
    below = design.matrix({**values, variable: down}, len(rows))
    width = (up - down)[:, None]
    return (above - below) / width, width


def jumps(design: Design, variable: Variable) -> bool:
    """Whether a term jumps within the variable's range: I(x > 3) does, and I(x * (x > 0)) not.

    Intervals are cut into pieces, and narrowed to the piece that changes least like the others.
    What change is left in the end is a jump.
    """
    columns = [
        j for term, own in design.terms_of(variable) if variable in term.irregular for j in own
    ]
    if not columns:
        return False
    observed = design.observed[:, columns]
    extent = np.ptp(observed, axis=0)
    extent[extent == 0] = 1.0
    rows, start, stop = _intervals(design.values[variable], observed)
    values = take_rows(design.values, rows.repeat(_PIECES + 1))
    each = np.arange(len(rows))
    found: Bools = np.zeros(0, dtype=np.bool_)
    for _ in range(_NARROWINGS):
        points = np.linspace(start, stop, _PIECES + 1, axis=1)
        matrix = design.matrix({**values, variable: points.ravel()}, points.size)[:, columns]
        matrix[~np.isfinite(matrix)] = np.nan
        changes = np.nan_to_num(np.diff(matrix.reshape(*points.shape, -1), axis=1) / extent)
        found = np.abs(changes) > _LEAST_JUMP
        if not found.any():
            break
        unusual = np.abs(changes - np.median(changes, axis=1, keepdims=True)).max(axis=2)
        piece = (unusual + np.abs(changes).max(axis=2)).argmax(axis=1)
        start = points[each, piece]
        stop = points[each, piece + 1]
    return bool(found.any())


def _intervals(values: Floats, observed: Floats) -> tuple[Ints, Floats, Floats]:
    """Intervals that cover the range, each with several rows to supply the other variables."""
    distinct, first, count = np.unique(values, return_index=True, return_counts=True)
    ends = np.linspace(0, len(distinct) - 1, _INTERVALS + 1).round().astype(np.int64)
    ends = np.union1d(ends, np.argsort(count)[-_INTERVALS:])  # I(x == 40) jumps at one value
    extreme = np.unique(np.abs(observed).argmax(axis=0))[:_MOST_COMPANIONS]
    own = first[ends]
    rows = np.concatenate([own[:-1], own[1:], extreme.repeat(len(ends) - 1)])
    copies = 2 + len(extreme)
    return rows, np.tile(distinct[ends[:-1]], copies), np.tile(distinct[ends[1:]], copies)
