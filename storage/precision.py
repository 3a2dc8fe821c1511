"""Studies with a ``target_mcse``: when a cell is precise enough, and what a cube then lacks.

A cell is judged only at fixed numbers of replications, on exactly the first so many. So where it
stops depends on nothing but its fits.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from ..estimators.arrays import Floats
from ..estimators.errors import counted, listing
from .cube import study_of
from .measures import SHARES, Measure, statistic_measures
from .schema import NEEDED, NOT_RUN, PVALUE
from .summaries import LEVEL, converged, failed, measure_fits

_FIRST, _STEP = 100, 50
_LEAST_FITS = 30  # an error that rests on fewer may be small by chance


def checkpoints(cap: int) -> Iterator[int]:
    """100, 150, ... and later up to a quarter more each time. Cubes are resumed with this rule."""
    count = _FIRST
    while count < cap:
        yield count
        count += _STEP * max(1, count // (4 * _STEP))
    yield cap


def is_precise(
    fits: Mapping[str, Floats],
    truth: Floats,
    statistics: tuple[str, ...],
    targets: Mapping[str, float],
) -> bool | None:
    """Of one estimator's fits in one cell, replications last. None if it has no such measure."""
    status = fits["status"]
    measures = measure_fits(fits, truth, LEVEL)
    if not measures["mean"].n.any() and set(targets) != {"failure_rate"}:
        return False  # every fit failed, so nothing shows which measures it has
    judged = [(name, measures[name]) for name in targets]
    if statistics and "rejection" in targets:
        is_pvalue = np.array([bool(PVALUE.fullmatch(name)) for name in statistics], float)
        values = converged(fits["statistics"], status)
        tests = statistic_measures(values, is_pvalue, failed(status), LEVEL)
        judged.append(("rejection", tests["rejection"]))
    verdicts = np.concatenate([_meets(name, one, targets[name]) for name, one in judged])
    return bool(verdicts.all()) if verdicts.size else None


def _meets(name: str, measure: Measure, target: float) -> Floats:
    """For each series that has the measure."""
    value, error, n = (part[measure.n > 0] for part in measure)
    if name in SHARES:  # a share of 0 or 1 would claim no error, so add two of each outcome
        share = (value * n + 2) / (n + 4)
        error = np.maximum(error, np.sqrt(share * (1 - share) / (n + 4)))
    return np.asarray((error <= target) & (n >= _LEAST_FITS))


def has_target(data: xr.Dataset) -> bool:
    return NEEDED in data and "target_mcse" in study_of(data)


def unneeded(cube: xr.Dataset) -> xr.DataArray:
    """The fits that have not run because their cell was precise enough without them."""
    if not has_target(cube):
        return xr.zeros_like(cube["status"], bool)
    needed = cube[NEEDED].chunk(1)  # so that no more than a cell is in memory
    beyond = (needed > 0) & (cube["replication"] >= needed)
    return (cube["status"] == NOT_RUN) & beyond


def waiting(cube: xr.Dataset) -> xr.DataArray:
    """The fits that are still to run, at most."""
    not_run = cube["status"] == NOT_RUN
    return not_run & ~unneeded(cube) if has_target(cube) else not_run


def describe_capped(cube: xr.Dataset) -> str:
    """Which cells have all their replications and still miss the target; empty if none."""
    if not has_target(cube):
        return ""
    done = (cube["status"] != NOT_RUN).all(
        [dim for dim in cube["status"].dims if dim not in cube[NEEDED].dims]
    )
    capped = (done & (cube[NEEDED] == 0)).compute(scheduler="threads")
    cap = f"the cap of {counted(study_of(cube)['replications'], 'replication')}"
    if not capped.any():
        return ""
    if not capped.dims:
        return f"The study hit {cap} before its target_mcse."
    cells = [
        ", ".join(f"{dim} = {capped[dim].item(i)}" for dim, i in zip(capped.dims, at, strict=True))
        for at in np.argwhere(capped.to_numpy())
    ]
    return (
        f"{len(cells):,} of {counted(capped.size, 'cell')} hit {cap} before the target_mcse: "
        f"{listing(f'({cell})' for cell in cells)}."
    )
