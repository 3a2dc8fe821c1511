"""A cube reduced over its replications."""

import os
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from ..estimators.arrays import Floats
from ..estimators.errors import InputError
from . import resampled
from .cube import open_cube, scheme_of, study_of
from .measures import MEASURES, all_measures
from .schema import CONVERGED_CODES, NOT_RUN, VARIABLES

_SUFFIXES = ("", "_mcse", "_n")
_REQUIRED = ("estimate", "se", "status", "truth")
_OPTIONAL = ("full_se", "acceleration", "weight")


def summarize(cube: xr.Dataset | str | os.PathLike[str], *, level: float = 0.95) -> xr.Dataset:
    """Bias, coverage and the other measures for each cell, estimator and parameter.

    ``cube`` is a cube, a selection from one, or a path. Beside each measure stand its Monte Carlo
    error, ``*_mcse``, and the number of replications that it rests on, ``*_n``. Only converged
    fits count, except in ``failure_rate``. ``level`` is that of intervals and tests.

    A bootstrap cube also gives ``percentile_*``, ``basic_*`` and ``bca_*`` intervals, as ``lower``
    and ``upper``. A cube of sub-panels gives the jackknife's ``combined`` and ``combined_se``.
    """
    if isinstance(cube, str | os.PathLike):
        cube = open_cube(cube)
    whole = isinstance(cube, xr.Dataset) and set(_REQUIRED) <= set(cube)
    if not whole or not cube.sizes.get("replication"):
        raise InputError("summarize needs a cube with all its variables and some replications.")
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, not {level!r}.")
    inputs = [name for name in (*_REQUIRED, *_OPTIONAL) if name in cube]
    names = [measure + suffix for measure in MEASURES for suffix in _SUFFIXES]
    if "acceleration" in cube:
        names += resampled.INTERVAL_BOUNDS
    # Some of a jackknife's sub-panels combine to nothing meaningful.
    if "weight" in cube and cube.sizes["replication"] == study_of(cube).get("replications"):
        names += resampled.COMBINATIONS
    independent = scheme_of(cube) == "jackknife"

    def reduce(*arrays: Floats) -> list[Floats]:
        data = dict(zip(inputs, map(np.asarray, arrays), strict=True))
        estimate, status, truth = data["estimate"], data["status"], data["truth"]
        converged = np.isin(status, CONVERGED_CODES)
        estimate = np.where(converged & np.isfinite(estimate), estimate, np.nan)
        se = np.where(np.isfinite(estimate) & np.isfinite(data["se"]), data["se"], np.nan)
        failed = np.where(status == NOT_RUN, np.nan, ~converged)
        measures = all_measures(estimate, se, failed, truth, level)
        columns = [part for measure in MEASURES for part in measures[measure]]
        if "acceleration" in data:
            columns += resampled.intervals(estimate, truth, data["acceleration"], level)
        if "combined" in names:
            weight, full_se = data["weight"], data["full_se"]
            columns += resampled.combination(estimate, truth, weight, full_se, independent)
        return columns

    summary = _reduce_replications(cube, inputs, reduce, names)
    counts = {name: summary[name].astype(np.int64) for name in names if name.endswith("_n")}
    summary = summary.assign(counts).assign(truth=cube["truth"].compute(scheduler="threads"))
    return summary.assign_attrs({**cube.attrs, "level": level})


def _reduce_replications(
    cube: xr.Dataset,
    inputs: Sequence[str],
    reduce: Callable[..., list[Floats]],
    names: Sequence[str],
) -> xr.Dataset:
    """Apply ``reduce`` to one cell of the grid at a time, so that memory holds only a few."""
    core = [["replication"] if "replication" in VARIABLES[name].dims else [] for name in inputs]
    arrays = [
        cube[name].chunk(replication=-1) if dims and cube[name].chunks else cube[name]
        for name, dims in zip(inputs, core, strict=True)
    ]
    stacked = xr.apply_ufunc(
        lambda *blocks: np.stack(reduce(*blocks), axis=-1),
        *arrays,
        input_core_dims=core,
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
