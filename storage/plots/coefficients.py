"""Estimates with intervals, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtri

from ...estimators.errors import InputError
from ...estimators.result import Result
from ..cube import grid_axes
from ..summaries import check_level
from .canvas import GUIDE, legend, panels, plain, style

_MOST_PARAMETERS = 100


def of_fits(fits: Any, level: float) -> Figure:
    """With Wald intervals."""
    fits = {fits.method: fits} if isinstance(fits, Result) else fits
    if not (
        isinstance(fits, Mapping) and fits and all(isinstance(f, Result) for f in fits.values())
    ):
        raise InputError("plot takes a cube, a fit, or a dict of fits by label.")
    check_level(level)
    tables = {str(label): fit.tidy(1 - level) for label, fit in fits.items()}
    table = pd.concat(tables, names=["estimator"])[["estimate", "lower", "upper"]]
    order = {name: table.index.unique(name) for name in ("estimator", "parameter")}
    return _draw(table.to_xarray().sel(order), [], f"estimate and {level:.0%} interval")


def of_summary(summary: xr.Dataset) -> Figure:
    """A bootstrap's or a jackknife's intervals, or else where most replications fall."""
    level = summary.attrs.get("level", 0.95)
    z, label = ndtri((1 + level) / 2), f"estimate and {level:.0%} interval"
    if "percentile_lower" in summary:
        parts = summary["truth"], summary["percentile_lower"], summary["percentile_upper"]
    elif "combined" in summary:
        centre, margin = summary["combined"], z * summary["combined_se"]
        parts = centre, centre - margin, centre + margin
    else:
        centre, margin = summary["mean"], z * summary["empirical_se"]
        parts, label = (
            (centre, centre - margin, centre + margin),
            f"mean ± {z:.2f} sd; | is the truth",
        )
    table = xr.Dataset(dict(zip(("estimate", "lower", "upper"), parts, strict=True)))
    if label.startswith("mean"):
        table["truth"] = summary["truth"]
    return _draw(table, grid_axes(summary), label)


def _draw(table: xr.Dataset, grid: list[str], label: str) -> Figure:
    count, names = table.sizes["estimator"], [plain(name) for name in table["parameter"].to_numpy()]
    if len(names) > _MOST_PARAMETERS:
        raise InputError(f"A plot shows up to {_MOST_PARAMETERS} parameters, not {len(names):,}.")
    figure, each = panels(table, grid, (4.2, 0.9 + len(names) * (0.15 + 0.1 * count)))
    for axes, part in each:
        for position in range(count):
            one, look = part.isel(estimator=position), style(position, linestyle="")
            rows = np.arange(len(names)) + 0.7 * ((position + 0.5) / count - 0.5)
            axes.hlines(rows, one["lower"], one["upper"], look["color"])
            axes.plot(one["estimate"], rows, **look)
            if "truth" in one:
                axes.plot(one["truth"].where(one["estimate"].notnull()), rows, "k|", markersize=9)
        axes.axvline(0, **GUIDE)
        axes.set_yticks(range(len(names)), names)
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=label)
    legend(figure, table["estimator"].to_numpy())
    return figure
