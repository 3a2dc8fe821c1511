"""Time columns as whole numbers of periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..errors import InputError, counted
from .columns import Values, as_numbers, labels, missing, reject, shown
from .dates import DateOrder, has_dates, parse_times, unreadable_time

_FINEST_FRACTION = 366
_YEARS = range(1900, 2100)


class Clock(NamedTuple):
    """Times as whole ticks. ``ticks_per_unit`` of them make one ``unit`` of the user's."""

    ticks: Ints
    known: Bools
    unit: str = ""
    ticks_per_unit: int = 1

    def describe(self, step: int) -> str:
        if self.unit:
            return counted(step, self.unit)
        return shown(step / self.ticks_per_unit)


def read_clock(
    values: Values, name: str, spaced: bool, order: DateOrder | None, ordered: bool = False
) -> Clock:
    """Read a time column. Unless distances matter (``spaced``), any labels will do; but where the
    order matters (``ordered``), dates are never sorted as text."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        return _from_integers(values.astype(np.int64, copy=False), np.ones(len(values), np.bool_))
    known = ~missing(values)
    try:
        clock = _read_known(values, known, name, order)
    except InputError:
        if spaced or (ordered and has_dates(values)):
            raise
        clock = Clock(labels(values, name)[known], known)
    ticks = np.zeros(len(values), dtype=np.int64)
    ticks[known] = clock.ticks
    return clock._replace(ticks=ticks)


def _read_known(values: Values, known: Bools, name: str, order: DateOrder | None) -> Clock:
    if (converted := as_numbers(values)) is not None:
        reject(np.isinf(converted), converted, name, "The time", "finite")
        return _from_numbers(converted[known], known, name)
    times = pd.Series(values)[known]
    if isinstance(times.dtype, pd.CategoricalDtype):
        try:
            return _read_known(np.asarray(values, dtype=object), known, name, order)
        except InputError:
            if times.cat.ordered:
                return Clock(times.cat.codes.to_numpy(np.int64), known, "level")
            raise
    if pd.api.types.infer_dtype(times) == "string":
        times = parse_times(times, name, order)
    if pd.api.types.infer_dtype(times) == "period":
        periods = pd.PeriodIndex(times)
        unit = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
        return Clock(periods.asi8, known, unit.get(periods.freqstr[0], "period"))
    if pd.api.types.infer_dtype(times) in ("date", "datetime", "datetime64"):
        try:
            return _from_dates(pd.DatetimeIndex(times), known)
        except (ValueError, TypeError):
            raise InputError(f"The times in '{name}' must be dates of one time zone.") from None
    row = times.map(lambda time: isinstance(time, str)).idxmax()  # a word among numbers, if any
    raise unreadable_time(name, times, row)


def _from_integers(times: Ints, known: Bools) -> Clock:
    """Plain counts, unless all of them spell a year and then a quarter, a month or a day."""
    low, high = (int(times.min()), int(times.max())) if len(times) else (0, 0)
    for shift, per_year, unit in ((10, 4, "quarter"), (100, 12, "month")):
        if _YEARS.start <= low // shift <= high // shift < _YEARS.stop:
            year, part = np.divmod(times, shift)
            if part.min() >= 1 and part.max() <= per_year:
                return Clock(year * per_year + part, known, unit)
    if _YEARS.start <= low // 10_000 <= high // 10_000 < _YEARS.stop:
        distinct, position = np.unique(times, return_inverse=True)
        dates = pd.to_datetime(distinct.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _from_dates(dates[position], known)
    return Clock(times, known)


def _from_numbers(times: Floats, known: Bools, name: str) -> Clock:
    """Whole numbers, or fractions such as 2020.25 for quarters."""
    distinct = np.unique(times)
    for parts in range(1, _FINEST_FRACTION + 1):
        scaled = distinct * parts
        if (np.abs(scaled - np.rint(scaled)) < 1e-6).all() and (np.abs(scaled) < 2.0**53).all():
            ticks = np.rint(times * parts).astype(np.int64)
            # 2020.1 to 2020.4 are quarters, and 2020.01 to 2020.12 months.
            clock = _from_integers(ticks, known)
            spelt = clock.unit == {10: "quarter", 100: "month"}.get(parts)
            return clock if parts == 1 or spelt else Clock(ticks, known, "", parts)
    raise InputError(f"The times in '{name}' lie on no regular grid, so they have no period.")


def _from_dates(dates: pd.DatetimeIndex, known: Bools) -> Clock:
    """Months when the dates mark months, whose lengths differ; otherwise days or seconds."""
    months = np.asarray(dates.year * 12 + dates.month, dtype=np.int64)
    days = np.asarray(dates.day)
    # Last business days, say, wander over a few days, but there is one such date in each month.
    one_per_month = dates.nunique() == len(np.unique(months))
    if one_per_month and days.max() - days.min() <= 6:
        return Clock(months, known, "month")
    # Days go by the wall clock and hours by elapsed time, so summer time makes no gap in either.
    wall_clock = dates.tz_localize(None).as_unit("s").asi8
    if len(np.unique(wall_clock % 86400)) == 1:
        return Clock(wall_clock // 86400, known, "day")
    return Clock(dates.as_unit("s").asi8, known, "second")


def to_periods(
    clock: Clock, ticks: Ints, within: Ints, time_step: float | None, name: str
) -> tuple[Ints, int]:
    """Count ``ticks`` in steps, and give the number of ticks in a step.

    ``within`` holds the distances between a unit's successive rows. Without ``time_step``, the
    step is their greatest common divisor.
    """
    smallest = int(within.min()) if len(within) else 1
    step = 1 if smallest == 1 else int(np.gcd.reduce(within))
    if time_step is not None:
        asked = time_step * clock.ticks_per_unit
        whole = round(asked)
        if whole < 1 or abs(asked - whole) > 1e-6 or (len(within) and step % whole):
            raise InputError(
                f"time_step={shown(float(time_step))} does not fit '{name}', where the distances "
                f"between a unit's rows are multiples of {clock.describe(step)}."
            )
        step = whole
    periods = ticks - ticks.min()
    return (periods if step == 1 else periods // step), step
