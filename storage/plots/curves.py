"""A measure over the grid."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from ...estimators.errors import InputError, unknown
from ..cube import grid_axes
from .canvas import GUIDE, legend, panels, plain, style

BAND = ndtri(0.975)
_MOST_TICKS = 12


def as_parameters(summary: xr.Dataset, measure: str) -> xr.Dataset:
    """A summary of statistics, for these plots. Tests share a panel, so that they compare."""
    summary = summary.rename(statistic="parameter")
    if measure != "rejection":
        return summary
    lines = summary.stack(line=["estimator", "parameter"])
    lines = lines.isel(line=(lines["rejection_n"] > 0).any(grid_axes(summary)).to_numpy())
    labels = [f"{estimator}: {test}" for estimator, test in lines["line"].to_numpy()]
    lines = lines.drop_vars(["line", "estimator", "parameter"]).rename(line="estimator")
    return lines.assign_coords(estimator=labels).expand_dims(parameter=[""], axis=-1)


def against_axis(summary: xr.Dataset, measure: str, x: str | None) -> Figure:
    """Bands are 95% Monte Carlo intervals."""
    summary, grid = _with_values(summary, measure), grid_axes(summary)
    x = max(grid, key=lambda dim: summary.sizes[dim]) if x is None else x
    if x not in grid:
        raise unknown("grid axis", x, grid)
    numeric = summary[x].dtype.kind in "iuf"
    summary = summary.sortby(x) if numeric else summary
    labels = summary[x].to_numpy()
    places = labels if numeric else np.arange(len(labels))
    figure, each = panels(summary, ["parameter", *(dim for dim in grid if dim != x)])
    for axes, part in each:
        for position in range(part.sizes["estimator"]):
            one, look = part.isel(estimator=position), style(position)
            value, margin = one[measure], BAND * one[f"{measure}_mcse"]
            axes.plot(places, value, **look)
            band = (places, value - margin, value + margin)
            axes.fill_between(*band, color=look["color"], alpha=0.18, linewidth=0)
        if not numeric or (len(labels) <= _MOST_TICKS and _evenly_enough(places)):
            axes.set_xticks(places, [f"{one:g}" if numeric else plain(one) for one in labels])
        axes.set_xlabel(plain(x))
        _finish(axes, summary, measure)
    legend(figure, summary["estimator"].to_numpy())
    return figure


def nested_loop(summary: xr.Dataset, measure: str) -> Figure:
    """Every cell along one axis, with a staircase below for each axis of the grid."""
    summary, grid = _with_values(summary, measure), grid_axes(summary)
    shape = [summary.sizes[dim] for dim in grid]
    levels, edges = np.indices(shape).reshape(len(grid), -1), np.arange(np.prod(shape) + 1)
    figure, each = panels(summary, ["parameter"], (4.8, 3.2 + 0.5 * len(grid)))
    for axes, part in each:
        values = part[measure].transpose("estimator", *grid).to_numpy().reshape(-1, len(edges) - 1)
        for position, row in enumerate(values):
            look = {key: style(position)[key] for key in ("color", "linestyle")}
            axes.stairs(row, edges, baseline=None, linewidth=1.5, **look)
        _finish(axes, summary, measure)
        axes.set(xticks=[], xlim=(0, edges[-1]))
        below = axes.inset_axes((0, -0.14 * len(grid), 1, 0.14 * len(grid)), sharex=axes)
        for depth, (dim, level) in enumerate(zip(grid, levels, strict=True)):
            steps = 0.4 * level / max(level.max(), 1) - depth
            below.stairs(steps, edges, baseline=None, color="0.45")
            labels = ", ".join(map(str, summary[dim].to_numpy()))
            below.text(
                0, 0.45 - depth, plain(f"{dim}: {labels}"), fontsize=8, va="bottom", clip_on=True
            )
        below.set_ylim(0.9 - len(grid), 1)
        below.set_axis_off()
    legend(figure, summary["estimator"].to_numpy(), marker="")
    return figure


def _with_values(summary: xr.Dataset, measure: str) -> xr.Dataset:
    """Less the parameters that have none."""
    known = [name for name in map(str, summary) if f"{name}_mcse" in summary]
    if measure not in known:
        raise unknown("measure", measure, known)
    if not grid_axes(summary):
        raise InputError(
            "This plot needs a cube with a grid. Try 'distribution' or 'coefficients'."
        )
    others = [dim for dim in summary[measure].dims if dim != "parameter"]
    some = (summary[measure].notnull() & (summary["mean_n"] > 0)).any(others)
    if measure != "failure_rate" and not some.any():
        raise InputError(f"Nothing here has a value of '{measure}'.")
    return summary.isel(parameter=some.to_numpy() if measure != "failure_rate" else [0])


def _evenly_enough(places: np.ndarray) -> bool:
    return len(places) < 2 or bool(np.diff(places).min() > np.ptp(places) / _MOST_TICKS)


def _finish(axes: Axes, summary: xr.Dataset, measure: str) -> None:
    level = summary.attrs.get("level", 0.95)
    ideals = {"coverage": level, "bias": 0.0, "rejection": 1 - level, "precision": 1.0}
    if (ideal := ideals.get(measure.rpartition("_")[2])) is not None:
        axes.axhline(ideal, **GUIDE)
    if measure == "rejection":
        axes.set_ylim(-0.02, 1.02)
    axes.set_ylabel(measure.replace("_", " "))
