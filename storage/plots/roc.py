"""ROC curves, averaged over the replications at fixed rates of false positives."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...estimators.errors import InputError
from ..cube import grid_axes
from ..schema import ROC_POINT
from .canvas import GUIDE, legend, panels, style
from .curves import BAND


def roc_curves(summary: xr.Dataset) -> Figure:
    """Of a summary of statistics. Bands are 95% Monte Carlo intervals."""
    names = summary["statistic"].to_numpy() if "statistic" in summary.dims else ()
    points = list(filter(None, map(ROC_POINT.fullmatch, names)))
    if not points:
        raise InputError("An ROC plot needs the statistics 'prediction' or 'network'.")
    curves = (
        summary[["mean", "mean_mcse"]]
        .sel(statistic=[point[0] for point in points])
        .assign_coords(
            parameter=("statistic", [point[1] for point in points]),
            rate=("statistic", [float(point[2]) for point in points]),
        )
        .set_index(statistic=["parameter", "rate"])
        .unstack("statistic")
    )
    figure, each = panels(curves, ["parameter", *grid_axes(summary)], (3.0, 3.1))
    rates = np.append(curves["rate"], 1.0)
    for axes, part in each:
        axes.plot([0, 1], [0, 1], **GUIDE)
        for position in range(part.sizes["estimator"]):
            one, look = part.isel(estimator=position), style(position)
            if one["mean"].notnull().any():
                found, margin = np.append(one["mean"], 1.0), np.append(BAND * one["mean_mcse"], 0)
                axes.plot(rates, found, **look)
                band = (rates, found - margin, found + margin)
                axes.fill_between(*band, color=look["color"], alpha=0.18, linewidth=0)
        axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
        axes.set(xlabel="false positive rate", ylabel="true positive rate")
    legend(figure, summary["estimator"].to_numpy())
    return figure
