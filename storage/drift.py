"""Whether results have moved by more than chance allows, given how many are compared."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ..estimators.arrays import Floats
from ..estimators.errors import counted
from ..estimators.summary import format_number
from .cube import study_of
from .published.comparison import compare_published
from .schema import CONVERGED_CODES, NOT_RUN

_COLUMNS = ["against", "what", "ours", "theirs", "p"]
_SAME = 1e-6  # a fit with no randomness in it may still differ in its last digits
_PAIRED = 1e-3  # of the estimates' spread, or of a standard error
_ESTABLISHED = 10  # so many values do not vanish by chance
_NAMED = 3


class Drift(NamedTuple):
    """Every comparison, the least likely first, with a column ``drifted``."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()  # on corrections, which may explain it

    def __bool__(self) -> bool:
        return bool(self.table["drifted"].any())

    def __str__(self) -> str:
        drifted = self.table[self.table["drifted"]]
        total = counted(len(self.table), "comparison")
        examples = "; ".join(
            f"{row.what} is {format_number(row.ours)} against {format_number(row.theirs)} in "
            f"{row.against}"
            for row in drifted.head(_NAMED).itertuples()
        )
        verdict = (
            f"Drift in {len(drifted):,} of {total}: {examples}."
            if self
            else f"No drift in {total}."
        )
        return " ".join([verdict, *self.notes])


def judge(comparisons: list[pd.DataFrame], false_alarm: float) -> Drift:
    """Holm's method: the chance that anything is called drift by mistake is ``false_alarm``."""
    rows = [row for one in comparisons for row in one.itertuples(index=False)]
    table = pd.DataFrame(rows, columns=_COLUMNS).dropna(subset="p")
    table = table.sort_values("p", kind="stable", ignore_index=True)
    beyond = table["p"].to_numpy(float) <= false_alarm / np.arange(len(table), 0, -1)
    return Drift(table.assign(drifted=np.logical_and.accumulate(beyond)))


def against_published(cube: xr.Dataset) -> pd.DataFrame:
    """Only the figures that are fully comparable. One that we no longer produce has drifted."""
    found = compare_published(cube).query("comparable == 'yes'")
    # Our error is estimated from n replications, unless the figure is one of the full data.
    p = 2 * stats.t.sf(found["z"].abs(), np.where(found["n"] > 1, found["n"] - 1, np.inf))
    what = [_describe(dict(zip(found.index.names, key, strict=True))) for key in found.index]
    ours, theirs = found["ours"].to_numpy(), found["theirs"].to_numpy()
    columns = ("the published table", what, ours, theirs, np.where(found["n"] == 0, 0.0, p))
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))


def against_earlier(cube: xr.Dataset, earlier: xr.Dataset, name: str) -> pd.DataFrame:
    """Compare whichever cells, estimators and parameters the two have in common.

    The tests are by ranks, so that the heavy tails of small samples raise no false alarm.
    """
    records, paired = [], _same_samples(cube, earlier)
    if cube["estimate"].dims == earlier["estimate"].dims:
        fits = [one[["estimate", "se", "status"]] for one in (cube, earlier)]
        fits[0] = fits[0].reindex(parameter=earlier["parameter"])  # so that a lost one shows
        pair = xr.align(*fits, join="inner", exclude=["replication"])
        dims = [dim for dim in cube["status"].dims if dim != "replication"]
        for index in np.ndindex(*(pair[0].sizes[dim] for dim in dims)):
            at = dict(zip(dims, index, strict=True))
            now, then = (one.isel(at).compute(scheduler="threads") for one in pair)
            if (now["status"] == NOT_RUN).all():  # the cell met its target with the earlier ones
                continue
            place = {str(dim): now[dim].item() for dim in dims}
            records.append(
                (name, _describe(place | {"measure": "failure_rate"}), *_failures(now, then))
            )
            for j, parameter in enumerate(now["parameter"].to_numpy()):
                for measure, values in _series(
                    now.isel(parameter=j), then.isel(parameter=j)
                ).items():
                    what = _describe(place | {"parameter": parameter, "measure": measure})
                    ours, theirs, p = _shift(*values)
                    moved = paired and measure != "spread" and _moved(now, then, j, measure)
                    records.append((name, what, ours, theirs, 0.0 if moved else p))
    return pd.DataFrame(records, columns=_COLUMNS)


def _same_samples(cube: xr.Dataset, earlier: xr.Dataset) -> bool:
    now, then = ([study_of(one).get(key) for key in ("seed", "source")] for one in (cube, earlier))
    return now == then and now[0] is not None


def _moved(now: xr.Dataset, then: xr.Dataset, parameter: int, measure: str) -> bool:
    """Whether most fits to the very same samples differ, which chance cannot explain."""
    name = "se" if measure == "mean se" else "estimate"
    new, old = xr.align(*(one[name].isel(parameter=parameter) for one in (now, then)))
    both = np.isfinite(new.to_numpy() + old.to_numpy())
    change, before = (new - old).to_numpy()[both], old.to_numpy()[both]
    if not both.any():
        return False
    scale = np.median(np.abs(before if name == "se" else before - np.median(before)))
    return bool(np.median(np.abs(change)) > _PAIRED * scale + _SAME * np.median(np.abs(before)))


def _series(now: xr.Dataset, then: xr.Dataset) -> dict[str, list[Floats]]:
    def converged(name: str) -> list[Floats]:
        values = [
            one[name].to_numpy()[np.isin(one["status"], CONVERGED_CODES)] for one in (now, then)
        ]
        return [one[np.isfinite(one)] for one in values]

    estimates = converged("estimate")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # there may be none
        centre = np.median(np.concatenate(estimates))
    # Rounded, or two constants that differ in their last digits would differ in spread.
    step = _SAME * abs(centre) or np.finfo(float).tiny
    spreads = [np.abs(one - centre) * (np.abs(one - centre) > step) for one in estimates]
    return {"mean": estimates, "spread": spreads, "mean se": converged("se")}


def _shift(now: Floats, then: Floats) -> tuple[float, float, float]:
    if not len(then):
        return np.nan, np.nan, np.nan
    if not len(now):  # values that there were have gone
        return np.nan, then.mean(), 0.0 if len(then) >= _ESTABLISHED else np.nan
    if np.isclose(now.mean(), then.mean(), rtol=_SAME, atol=0):
        return now.mean(), then.mean(), 1.0
    return now.mean(), then.mean(), stats.mannwhitneyu(now, then, method="asymptotic").pvalue


def _failures(now: xr.Dataset, then: xr.Dataset) -> tuple[float, float, float]:
    statuses = [one["status"].to_numpy() for one in (now, then)]
    failed = [~np.isin(status[status != NOT_RUN], CONVERGED_CODES) for status in statuses]
    if not all(map(len, failed)):
        return np.nan, np.nan, np.nan
    p = stats.fisher_exact([[one.sum(), (~one).sum()] for one in failed]).pvalue
    return failed[0].mean(), failed[1].mean(), p


def _describe(labels: dict[str, object]) -> str:
    measure, estimator = labels.pop("measure"), labels.pop("estimator")
    subject = f" of {labels.pop('parameter')}" if "parameter" in labels else ""
    cell = ", ".join(f"{name} = {value}" for name, value in labels.items())
    return f"the {measure}{subject} by {estimator}" + (f" at {cell}" if cell else "")
