"""Frequency weights written out, so that each copy of an observation gets an outcome of its own."""

from dataclasses import replace

import numpy as np

from ...estimators.data.panel import Panel, Runs
from ...estimators.errors import InputError

_MOST_ROWS = 10**7


def write_out(panel: Panel, by_unit: bool) -> Panel:
    """The panel without weights, with each row or each unit repeated instead."""
    weights = panel.frequencies()
    if (weights % 1).any() or weights.sum() > _MOST_ROWS:
        raise InputError(
            "The parametric bootstrap draws an outcome for each copy of a row, so frequencies must "
            f"be whole numbers that add up to at most {_MOST_ROWS:,}."
        )
    if by_unit:
        most = int((panel.static or panel).frequencies().max())
        static = panel.static and _repeat_units(panel.static, most)
        return replace(_repeat_units(panel, most), origin=panel.origin, static=static)
    if panel.dynamic:
        raise InputError(
            "With a lagged outcome, the parametric bootstrap cannot repeat a row within its unit. "
            "Repeat the units in the table instead."
        )
    rows = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
    return panel.take(rows, weights=None, origin=panel.origin)


def _repeat_units(panel: Panel, most: int) -> Panel:
    """No unit has over ``most`` copies, which numbers them alike in companion panels."""
    assert panel.unit is not None
    runs = panel.runs()
    copies = Runs(runs.first, panel.frequencies()[runs.first].astype(np.int64))
    repeated = runs.where(copies.spread(np.arange(len(runs.first))))
    rows = repeated.rows()
    unit = panel.unit[rows] * most + repeated.spread(copies.position())
    return panel.take(rows, unit=unit, weights=None)
