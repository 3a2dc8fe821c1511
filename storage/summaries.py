"""A cube reduced over its replications."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..estimators.arrays import Floats
from ..estimators.errors import InputError
from .cube import open_cube, scheme_of
from .measures import MEASURES, all_measures, quantile
from .schema import CONVERGED_CODES, NOT_RUN

_SUFFIXES = ("", "_mcse", "_n")


def summarize(cube: xr.Dataset | str | os.PathLike[str], *, level: float = 0.95) -> xr.Dataset:
    """Bias, coverage and the other measures for each cell, estimator and parameter.

    ``cube`` is a cube, a selection from one, or a path. Beside each measure stand its Monte Carlo
    error, ``*_mcse``, and the number of replications that it rests on, ``*_n``. Only converged
    fits count, except in ``failure_rate``. ``level`` is that of intervals and tests. A bootstrap
    cube also gives ``percentile_lower`` and ``percentile_upper``.
    """
    if isinstance(cube, str | os.PathLike):
        cube = open_cube(cube)
    needed = {"estimate", "se", "status", "truth"}
    if (
        not isinstance(cube, xr.Dataset)
        or not needed <= set(cube)
        or not cube.sizes.get("replication")
    ):
        raise InputError("summarize needs a cube with all its variables and some replications.")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level}.")
    names = [measure + suffix for measure in MEASURES for suffix in _SUFFIXES]
    bootstrap = scheme_of(cube) == "bootstrap"
    if bootstrap:
        names += ["percentile_lower", "percentile_upper"]

    def reduce(estimate: Floats, se: Floats, status: Any, truth: Floats) -> list[Floats]:
        converged = np.isin(status, CONVERGED_CODES)
        estimate = np.where(converged & np.isfinite(estimate), estimate, np.nan)
        se = np.where(np.isfinite(estimate) & np.isfinite(se), se, np.nan)
        failed = np.where(status == NOT_RUN, np.nan, ~converged)
        measures = all_measures(estimate, se, failed, np.asarray(truth), level)
        columns = [part for measure in MEASURES for part in measures[measure]]
        if bootstrap:
            columns += [quantile(estimate, (1 + side * level) / 2) for side in (-1, 1)]
        return columns

    summary = _reduce_replications(cube, reduce, names)
    counts = {name: summary[name].astype(np.int64) for name in names if name.endswith("_n")}
    summary = summary.assign(counts).assign(truth=cube["truth"].compute(scheduler="threads"))
    return summary.assign_attrs({**cube.attrs, "level": level})


def _reduce_replications(
    cube: xr.Dataset, reduce: Callable[..., list[Floats]], names: Sequence[str]
) -> xr.Dataset:
    """Apply ``reduce`` to one cell of the grid at a time, so that memory holds only a few."""
    per_fit = [cube[name] for name in ("estimate", "se", "status")]
    per_fit = [array.chunk(replication=-1) if array.chunks else array for array in per_fit]
    stacked = xr.apply_ufunc(
        lambda *arrays: np.stack(reduce(*arrays), axis=-1),
        *per_fit,
        cube["truth"],
        input_core_dims=[["replication"]] * len(per_fit) + [[]],
        output_core_dims=[["measure"]],
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"output_sizes": {"measure": len(names)}},
        keep_attrs=False,
    )
    # Threads, since the workers of a Dask client that happens to be open may not see this disk.
    computed = stacked.compute(scheduler="threads").assign_coords(measure=list(names))
    summary: xr.Dataset = computed.to_dataset("measure")
    return summary
