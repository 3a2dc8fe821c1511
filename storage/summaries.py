"""A cube reduced over its replications."""

import os
import warnings
from collections.abc import Mapping
from typing import TypeGuard

import numpy as np
import xarray as xr

from ..estimators.arrays import Floats
from ..estimators.errors import DataWarning, InputError, unknown
from . import resampled
from .cube import open_cube, scheme_of, study_of
from .measures import (
    MEASURES,
    OF_STATISTICS,
    Measure,
    all_measures,
    relative_precision,
    statistic_measures,
)
from .pieces import reduce_replications
from .revisions import outdated_in
from .schema import CONVERGED_CODES, NEEDED, NOT_RUN, PVALUE

LEVEL = 0.95
_SUFFIXES = ("", "_mcse", "_n")
_REQUIRED = ("estimate", "se", "status", "truth")
_OPTIONAL = ("full_se", "acceleration", "weight")


def summarize(
    cube: xr.Dataset | str | os.PathLike[str],
    *,
    level: float = LEVEL,
    reference: str | None = None,
    statistics: bool = False,
) -> xr.Dataset:
    """Bias, coverage and the other measures for each cell, estimator and parameter.

    ``cube`` is a cube, a selection from one, or a path. Beside each measure stand its Monte Carlo
    error, ``*_mcse``, and the number of replications that it rests on, ``*_n``. Only converged
    fits count, except in ``failure_rate``. ``level`` is that of intervals and tests. With a
    ``reference`` estimator, ``relative_precision`` is its variance over each one's.

    A bootstrap cube also gives ``percentile_*``, ``basic_*`` and ``bca_*`` intervals, as ``lower``
    and ``upper``. A cube of sub-panels gives the jackknife's ``combined`` and ``combined_se``.

    With ``statistics=True`` the summary is instead of the statistics that the study kept: their
    ``mean`` and ``median``, and for p-values the rate of ``rejection``.
    """
    if isinstance(cube, str | os.PathLike):
        cube = open_cube(cube)
    check_cube(cube, level)
    for one in outdated_in(cube):
        if one.mixed:
            warnings.warn(f"{one} This summary pools them. {one.offer}", DataWarning, stacklevel=2)
    if statistics:
        if reference is not None:
            raise InputError("A summary of statistics takes no reference estimator.")
        return _summarize_statistics(cube, level)
    cube = cube.drop_vars(["statistics", "statistic"], errors="ignore")
    inputs = cube[[name for name in (*_REQUIRED, *_OPTIONAL) if name in cube]]
    names = [measure + suffix for measure in MEASURES for suffix in _SUFFIXES]
    if reference is not None:
        inputs["of reference"] = _of_reference(cube, reference)
        names += ["relative_precision" + suffix for suffix in _SUFFIXES]
    if "acceleration" in cube:
        names += resampled.INTERVAL_BOUNDS
    # Some of a jackknife's sub-panels combine to nothing meaningful.
    if "weight" in cube and cube.sizes["replication"] == study_of(cube).get("replications"):
        names += resampled.COMBINATIONS
    independent = scheme_of(cube) == "jackknife"

    def reduce(data: dict[str, Floats]) -> list[Floats]:
        truth, measures = data["truth"], measure_fits(data, data["truth"], level)
        columns = [part for measure in MEASURES for part in measures[measure]]
        if len(columns) == len(names):
            return columns
        estimate = converged(data["estimate"], data["status"])
        if "of reference" in data:
            columns += relative_precision(estimate, data["of reference"])
        if "acceleration" in data:
            columns += resampled.intervals(estimate, truth, data["acceleration"], level)
        if "combined" in names:
            weight, full_se = data["weight"], data["full_se"]
            columns += resampled.combination(estimate, truth, weight, full_se, independent)
        return columns

    summary = _finish(reduce_replications(inputs, "estimate", reduce, names), cube, level)
    return summary.assign(truth=cube["truth"].compute(scheduler="threads"))


def _summarize_statistics(cube: xr.Dataset, level: float) -> xr.Dataset:
    if "statistics" not in cube:
        raise InputError("This cube holds no statistics, since its study lists none.")
    inputs = cube[["statistics", "status"]].drop_vars("parameter", errors="ignore")
    is_pvalue = np.vectorize(lambda name: bool(PVALUE.fullmatch(name)), [bool])
    inputs["is pvalue"] = (cube["statistic"].dims, is_pvalue(cube["statistic"].to_numpy()))

    def reduce(data: dict[str, Floats]) -> list[Floats]:
        values = converged(data["statistics"], data["status"])
        measures = statistic_measures(values, data["is pvalue"], failed(data["status"]), level)
        return [part for measure in OF_STATISTICS for part in measures[measure]]

    names = [measure + suffix for measure in OF_STATISTICS for suffix in _SUFFIXES]
    return _finish(reduce_replications(inputs, "statistics", reduce, names), cube, level)


def _finish(summary: xr.Dataset, cube: xr.Dataset, level: float) -> xr.Dataset:
    counts = {name: summary[name].astype(np.int64) for name in summary if str(name).endswith("_n")}
    if NEEDED in cube and "target_mcse" in study_of(cube):
        summary = summary.assign_coords({NEEDED: cube[NEEDED].compute(scheduler="threads")})
    return summary.assign(counts).assign_attrs({**cube.attrs, "level": level})


def is_summary(source: object) -> TypeGuard[xr.Dataset]:
    """Rather than a cube. Some of a summary's variables make neither."""
    if not isinstance(source, xr.Dataset) or {"replication", "status"} & set(source.variables):
        return False
    names = OF_STATISTICS if "statistic" in source.coords else MEASURES
    if any(name + suffix not in source for name in names for suffix in _SUFFIXES):
        raise InputError(
            "This needs a cube or a summary with all its variables. Choose among them with the "
            "argument 'measure' of a plot, or 'measures' of an export."
        )
    return True


def check_cube(cube: object, level: float = LEVEL) -> None:
    whole = isinstance(cube, xr.Dataset) and set(_REQUIRED) <= set(cube)
    if not (isinstance(cube, xr.Dataset) and whole and cube.sizes.get("replication")):
        raise InputError("This needs a cube with all its variables and some replications.")
    if "replication" in cube["truth"].dims:
        raise InputError(
            "Here 'truth' varies by replication, as after cube.where(mask). To leave fits out, use "
            "cube.assign(estimate=cube.estimate.where(mask))."
        )
    check_level(level)


def check_level(level: float) -> None:
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, not {level!r}.")


def measure_fits(data: Mapping[str, Floats], truth: Floats, level: float) -> dict[str, Measure]:
    """From a cube's ``estimate``, ``se`` and ``status``, with the replications last."""

    def fits(part: slice) -> tuple[Floats, Floats, Floats]:
        estimate, se, status = (data[name][..., part] for name in ("estimate", "se", "status"))
        return *usable(estimate, se, status), failed(status)

    return all_measures(fits, data["status"].shape[-1], truth, level)


def usable(estimate: Floats, se: Floats, status: Floats) -> tuple[Floats, Floats]:
    """With NaN for whatever a fit that did not converge, or is still being written, has left."""
    estimate = converged(estimate, status)
    return estimate, np.where(np.isfinite(estimate) & np.isfinite(se), se, np.nan)


def converged(values: Floats, status: Floats) -> Floats:
    return np.where(np.isin(status, CONVERGED_CODES) & np.isfinite(values), values, np.nan)


def failed(status: Floats) -> Floats:
    return np.where(status == NOT_RUN, np.nan, ~np.isin(status, CONVERGED_CODES))


def _of_reference(cube: xr.Dataset, label: str) -> xr.DataArray:
    labels = np.atleast_1d(cube["estimator"]).tolist() if "estimator" in cube.dims else []
    if label not in labels:
        raise unknown("reference estimator", label, labels or ["a cube of several estimators"])
    one = cube.sel(estimator=label, drop=True)
    return one["estimate"].where(one["status"].isin(CONVERGED_CODES) & np.isfinite(one["estimate"]))
