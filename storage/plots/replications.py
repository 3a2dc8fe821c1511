"""Plots that show the single replications."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtri

from ...estimators.errors import InputError
from ..cube import grid_axes
from ..summaries import usable
from .canvas import COLOURS, GUIDE, panels, plain, style

MOST_DRAWN = 10_000  # the first replications; more would look no different
_OUTSIDE = 0.005  # the share at either end that a violin leaves out


def zipper(cube: xr.Dataset, level: float) -> Figure:
    """Morris, White and Crowther's zip plot: intervals, ranked by their distance from the truth."""
    cube = _first(cube)
    across, z = ["parameter", *grid_axes(cube), "estimator"], ndtri((1 + level) / 2)
    if cube["truth"].isnull().all():
        raise InputError("A zip plot needs true values, and these parameters have none.")
    figure, each = panels(cube, across, (2.6, 2.6))
    for axes, part in each:
        estimate, se = _read(part)
        truth = float(part["truth"].compute(scheduler="threads"))
        kept = np.isfinite(se) & np.isfinite(truth)
        if not kept.any():
            axes.set_axis_off()
            continue
        with np.errstate(all="ignore"):
            distance = np.nan_to_num(np.abs(estimate - truth)[kept] / se[kept])
        order = np.argsort(distance)
        centre, margin = estimate[kept][order], z * se[kept][order]
        rank, covers = 100 * np.arange(1, len(order) + 1) / len(order), distance[order] <= z
        colours = [COLOURS[0] if one else COLOURS[1] for one in covers]
        width = float(np.clip(130 / len(order), 0.3, 2))
        axes.hlines(
            rank, centre - margin, centre + margin, colours, linewidth=width, rasterized=True
        )
        axes.axvline(truth, color="black", linewidth=0.8)
        axes.axhline(100 * level, color="black", linewidth=0.8, linestyle="--")
        axes.set(xlabel=f"{covers.mean():.1%} cover", ylabel="centile of |z|", ylim=(0, 101))
    return figure


def violins(cube: xr.Dataset) -> Figure:
    """The central 99% of the estimates, with their quartiles and the truth."""
    cube = _first(cube)
    labels = [plain(label) for label in cube["estimator"].to_numpy()]
    figure, each = panels(cube, ["parameter", *grid_axes(cube)], (3.6, 1.1 + 0.4 * len(labels)))
    for axes, part in each:
        truths = part["truth"].compute(scheduler="threads").to_numpy()
        for position, (values, truth) in enumerate(zip(_read(part)[0].T, truths, strict=True)):
            if not len(values := values[np.isfinite(values)]):
                continue
            colour = style(position)["color"]
            low, *quartiles, high = np.quantile(values, [_OUTSIDE, 0.25, 0.5, 0.75, 1 - _OUTSIDE])
            if len(np.unique(central := values[(values >= low) & (values <= high)])) > 2:
                drawn = axes.violinplot(
                    [central], [position], orientation="horizontal", widths=0.8, showextrema=False
                )
                drawn["bodies"][0].set(facecolor=colour, alpha=0.4)  # type: ignore[index]
            axes.plot(
                quartiles, [position] * 3, color=colour, marker="o", markevery=[1], linewidth=2
            )
            axes.plot([truth] * 2, [position - 0.5, position + 0.5], **GUIDE)
        axes.set_yticks(range(len(labels)), labels)
        axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel="estimate")
    return figure


def _first(cube: xr.Dataset) -> xr.Dataset:
    return cube[["estimate", "se", "status", "truth"]].isel(replication=slice(MOST_DRAWN))


def _read(part: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    part = part.compute(scheduler="threads").transpose("replication", ...)
    return usable(*(part[name].to_numpy() for name in ("estimate", "se", "status")))
