"""The order of a panel's rows, and which row came how many periods earlier."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Ints
from ..errors import InputError, counted
from . import columns
from .columns import Table, shown
from .dates import DateOrder
from .periods import read_clock, to_periods


class Step(NamedTuple):
    """The length of a period, as the option ``time_step`` counts it."""

    length: float
    unit: str


@dataclass(frozen=True)
class PanelIndex:
    """The table's rows that have their unit and time, sorted by both."""

    size: int  # of the table
    rows: Ints  # positions in the table
    unit: Ints | None = None
    period: Ints | None = None
    time: Ints | None = None
    step: Step | None = None
    note: str = ""

    def at(self, keep: Bools | slice) -> dict[str, Any]:
        """The index fields of a ``Panel`` of some of the rows."""
        fields = {"unit": self.unit, "period": self.period}
        kept = {name: values[keep] for name, values in fields.items() if values is not None}
        if self.time is not None:
            kept["time"] = kept["period"] if self.time is self.period else self.time[keep]
        return kept

    def describe_gaps(self, time_name: str | None) -> tuple[str, tuple[str, ...]]:
        """A note on breaks in time, and a warning if there are suspiciously many."""
        assert self.unit is not None and self.period is not None
        successive = self.unit[1:] == self.unit[:-1]
        gaps = int(np.count_nonzero(successive & (np.diff(self.period) != 1)))
        if gaps == 0:
            return "", ()
        note = f"Gaps: {counted(gaps, 'gap')} in time; no lag reaches across one."
        if 2 * gaps <= np.count_nonzero(successive):
            return note, ()
        return note, (
            f"Most rows do not follow their unit's previous row by one period of '{time_name}', "
            "so they have no lag. If the times are irregular, number each unit's rows and use "
            "that as the time.",
        )

    def earlier(self, lag: int) -> Ints:
        """For each row, the index of its unit's row ``lag`` periods before, or -1."""
        assert self.unit is not None and self.period is not None
        source = np.full(len(self.rows), -1)
        for distance in range(1, lag + 1):  # gaps bring that row closer than `lag` rows
            same_unit = self.unit[distance:] == self.unit[:-distance]
            if not same_unit.any():
                break
            hits = np.flatnonzero(
                same_unit & (self.period[distance:] - self.period[:-distance] == lag)
            )
            source[hits + distance] = hits
        return source


def build_index(
    table: Table,
    size: int,
    unit_name: str | None,
    time_name: str | None,
    time_step: float | None,
    spaced: bool,
    date_order: DateOrder | None,
    ordered: bool = False,
) -> PanelIndex:
    """Sort the rows. ``spaced`` says that distances in time matter, as they do for lags, and
    ``ordered`` that at least their order does."""
    if unit_name is None:
        return PanelIndex(size, np.arange(size))
    ids = columns.fetch(table, unit_name)
    unit = columns.labels(ids, unit_name)
    if time_name is None:
        rows = np.flatnonzero(unit >= 0)
        rows = rows[np.argsort(unit[rows], kind="stable")]
        return PanelIndex(size, rows, unit[rows])

    times = columns.fetch(table, time_name)
    clock = read_clock(times, time_name, spaced, date_order, ordered)
    rows = np.flatnonzero((unit >= 0) & clock.known)
    if len(rows) == 0:
        raise InputError(f"No row has both '{unit_name}' and '{time_name}'.")
    unit, ticks = (unit, clock.ticks) if len(rows) == size else (unit[rows], clock.ticks[rows])
    same_unit = unit[1:] == unit[:-1]
    if not ((unit[1:] > unit[:-1]) | (same_unit & (ticks[1:] >= ticks[:-1]))).all():
        order = np.lexsort((ticks, unit))
        rows, unit, ticks = rows[order], unit[order], ticks[order]
        same_unit = unit[1:] == unit[:-1]
    within = (ticks[1:] - ticks[:-1]).compress(same_unit)
    if not within.all():
        repeated = np.flatnonzero(same_unit & (ticks[1:] == ticks[:-1]))
        at = repeated[rows[repeated + 1].argmin()]
        first, second = rows[at], rows[at + 1]
        raise InputError(
            f"Rows {first + 1} and {second + 1} both have {unit_name} = {shown(ids[first])} and "
            f"{time_name} = {shown(times[first])}. A unit can have one row for each time."
        )
    period, ticks_per_step = to_periods(clock, ticks, within, time_step, time_name)
    step = Step(ticks_per_step / clock.ticks_per_unit, clock.unit)
    how = "inferred" if time_step is None else "given"
    note = (
        f"Time: one period is a step of {clock.describe(ticks_per_step)} in '{time_name}' ({how})."
    )
    time = period if ticks_per_step == 1 else ticks - ticks.min()
    return PanelIndex(size, rows, unit, period, time, step, note if spaced else "")
