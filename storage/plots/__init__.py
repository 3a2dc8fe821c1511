"""Pictures of a cube, or of some fits."""

import os
from collections.abc import Mapping
from typing import Literal, get_args

import xarray as xr
from matplotlib.figure import Figure

from ...estimators.errors import InputError, unknown
from ...estimators.result import Result
from ..cube import grid_axes, open_cube, with_labels
from ..summaries import check_cube, is_summary, summarize
from . import coefficients, curves, replications, roc

Kind = Literal["measure", "power", "nested-loop", "zip", "distribution", "coefficients", "roc"]


def plot(
    source: xr.Dataset | str | os.PathLike[str] | Result | Mapping[str, Result],
    kind: Kind | None = None,
    *,
    measure: str | None = None,
    x: str | None = None,
    level: float | None = None,
) -> Figure:
    """A matplotlib figure of a cube, a selection from one, a summary, a fit, or fits by label.

    Args:
        source: Whatever the figure does not put on an axis or in its legend gets its own panel, so
            select first: ``cube.sel(parameter="x")``.
        kind: ``"measure"`` against a grid axis; ``"power"`` curves; every cell in a
            ``"nested-loop"``; each interval in a ``"zip"``; the estimates' ``"distribution"``;
            ``"roc"`` curves; or ``"coefficients"``. By default the first for a cube with a grid,
            else the last.
        measure: For ``"measure"`` and ``"nested-loop"``, any that ``summarize`` gives; by default
            the bias, or the mean in a summary of statistics.
        x: For ``"measure"`` and ``"power"``, the grid's axis; by default the one with most values.
        level: Of intervals and tests; by default a summary's own, or 0.95.
    """
    if kind is not None and kind not in get_args(Kind):
        raise unknown("kind of plot", kind, get_args(Kind))
    if isinstance(source, str | os.PathLike):
        source = open_cube(source)
    if isinstance(source, xr.Dataset) and not is_summary(source):
        check_cube(source)
    own = source.attrs.get("level") if isinstance(source, xr.Dataset) else None
    if own is not None and level not in (None, own):
        raise InputError(f"This summary is at the level {own}. Plot the cube for another.")
    level = (own or 0.95) if level is None else level
    if kind is None:
        gridded = isinstance(source, xr.Dataset) and grid_axes(source)
        kind = "measure" if gridded or measure or x else "coefficients"
    if measure is not None and kind not in ("measure", "nested-loop"):
        raise InputError(f"A {kind} plot takes no 'measure'.")
    if x is not None and kind not in ("measure", "power"):
        raise InputError(f"A {kind} plot takes no 'x'.")
    if not isinstance(source, xr.Dataset):
        if kind != "coefficients":
            raise InputError(f"A {kind} plot needs a cube.")
        return coefficients.of_fits(source, level)
    source = with_labels(source)
    if kind in ("zip", "distribution"):
        check_cube(source, level)
        return replications.zipper(source, level) if kind == "zip" else replications.violins(source)
    if not is_summary(source):
        source = summarize(source, level=level, statistics=kind == "roc")
    return _of_summary(source, kind, "rejection" if kind == "power" else measure, x)


def _of_summary(summary: xr.Dataset, kind: Kind, measure: str | None, x: str | None) -> Figure:
    if kind == "roc":
        return roc.roc_curves(summary)
    if "statistic" in summary.dims:
        if kind == "coefficients":
            raise InputError("A plot of statistics needs a grid, unless it is of the kind 'roc'.")
        measure = measure or "mean"
        summary = curves.as_parameters(summary, measure)
    if kind == "coefficients":
        return coefficients.of_summary(summary)
    if kind == "nested-loop":
        return curves.nested_loop(summary, measure or "bias")
    return curves.against_axis(summary, measure or "bias", x)
