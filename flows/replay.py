"""Drawing and fitting one replication of a study again, in this process."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..estimators.data.panel import Panel
from ..estimators.errors import InputError, listing
from ..estimators.estimate import Estimate
from ..estimators.result import wald_table
from ..estimators.summary import format_summary, format_table
from ..storage.cube import open_cube, select, study_of
from ..storage.datasets import DATASETS
from ..storage.identity import differences
from ..storage.precision import unneeded
from ..storage.revisions import outdated_in
from ..storage.schema import CODE, NOT_RUN
from ..tasks.chunks import Cell, Job, one_thread, seeded_method
from ..tasks.own.design import OwnSimulation
from ..tasks.own.estimator import OwnEstimator, table_of
from ..tasks.sources import Simulation
from .plan import make_plan
from .study import Study, load_study

_NEEDS_FILE = "Give the study's file with --study."


class Replay(NamedTuple):
    job: Job
    cell: Cell
    replication: int
    stored: xr.Dataset  # this replication, with the chosen estimators

    def sample(self) -> pd.DataFrame:
        """A design's columns; or a resample's rows, as the first chosen estimator gets them."""
        source, stream = self.cell.source, (self.job.seed, self.replication)
        if isinstance(source, Simulation):
            return pd.DataFrame(source.draw(*stream))
        if isinstance(source, OwnSimulation):
            return source.draw(*stream).table
        model = self.cell.models[self.job.estimators.index(self.stored["estimator"].item(0))]
        panel = source.sample(*stream)(model)
        if isinstance(model.method, OwnEstimator):
            return table_of(panel)
        return _prepared_rows(panel, model.request.formula.outcome)

    def fits(self) -> Iterator[str]:
        """Each estimator's summary, and whether the cube holds the same."""
        sample = self.cell.source.sample(self.job.seed, self.replication)
        for label in self.stored["estimator"].to_numpy():
            column, heading = self.job.estimators.index(label), f"Estimator '{label}'"
            method, model = (
                seeded_method(self.job, self.cell, self.replication, column),
                self.cell.models[column],
            )
            try:
                with one_thread():
                    panel = sample(model)
                    estimate = method.estimate(panel)
            except InputError as error:
                yield f"{heading} fails: {error}"
                continue
            index = list(estimate.names)
            table = wald_table(
                pd.Series(estimate.params, index), pd.Series(estimate.se, index), 0.05
            )
            if isinstance(method, OwnEstimator):
                text = estimate.message or format_table(table)
            else:
                remarks = (*panel.notes, *estimate.notes), (*panel.warnings, *estimate.warnings)
                text = format_summary(model, estimate, table, *remarks)
            seed = f", seed {method.seed}" if method.simulates else ""
            stored = self.stored.sel(estimator=label)
            verdict = " ".join([_compare(estimate, stored), *map(str, outdated_in(stored))])
            yield f"{heading}{seed}: {verdict}\n\n{text}"


def replay(
    path: str,
    conditions: Iterable[tuple[str, str]],
    replication: int,
    study: str | None,
    data: str | None,
) -> Replay:
    """Without a ``study``, it is the one that the cube records."""
    cube = open_cube(path)
    chosen, recorded = select(cube, conditions), study_of(cube)
    for axis in recorded["grid"]:
        if chosen.sizes[axis] > 1:
            values = listing(chosen[axis].to_numpy())
            raise InputError(f"Choose one cell with --where {axis}=VALUE. The cube has: {values}.")
    if not 0 <= replication < cube.sizes["replication"]:
        raise InputError(f"The replications run from 0 to {cube.sizes['replication'] - 1:,}.")
    given = (
        _recorded_study(recorded, data)
        if study is None
        else load_study(study, None, recorded["seed"], data)
    )
    plan = make_plan(
        given.model_copy(update={"published": None, "replications": recorded["replications"]})
    )
    if unlike := differences(recorded, plan.layout.study):
        raise InputError(f"This is not the cube's study: {'; '.join(unlike)}.")
    index = tuple(cube.get_index(axis).get_loc(chosen[axis].item()) for axis in recorded["grid"])
    cell = next(cell for cell in plan.job.cells if cell.index == index)
    place = dict(zip(recorded["grid"], index, strict=True)) | {"replication": replication}
    fits = cube[["estimate", "status"]].assign(unneeded=unneeded(cube))
    stored = fits.isel(place).sel(estimator=chosen["estimator"])
    return Replay(plan.job, cell, replication, stored.compute(scheduler="threads"))


def _recorded_study(recorded: dict[str, Any], data: str | None) -> Study:
    source, estimators = dict(recorded["source"]), recorded["estimators"]
    if any(CODE in part for part in (source, *estimators.values())):
        raise InputError(f"The study uses functions of your own. {_NEEDS_FILE}")
    if any("; " in options["formula"] for options in estimators.values()):
        raise InputError(f"The study's formulas vary over its grid. {_NEEDS_FILE}")
    if source.pop("fingerprint", None):
        if data is None and source["data"] not in DATASETS:
            raise InputError(f"The cube resamples {source['data']}. Give those data with --data.")
        estimators = {
            label: {key: value for key, value in options.items() if key not in ("unit", "time")}
            for label, options in estimators.items()
        }
    content = {"source": source, "grid": recorded["grid"], "estimators": estimators}
    content["statistics"] = recorded.get("statistics", [])
    return load_study(content, None, recorded["seed"], data)


def _compare(estimate: Estimate, stored: xr.Dataset) -> str:
    if stored["unneeded"]:
        return "the cube has no such fit, since the cell met its target_mcse before it."
    if stored["status"] == NOT_RUN:
        return "the cube does not hold this fit yet."
    kept = stored["estimate"].to_series()
    found = pd.Series(estimate.params, list(estimate.names)).reindex(kept.index)
    if not estimate.status.converged:
        found[:] = np.nan
    if found.equals(kept):
        return "the same as in the cube."
    if not found.isna().equals(kept.isna()):
        return "the cube holds another outcome; 'panelcube status' gives its reasons."
    return f"the cube's estimates differ by up to {(found - kept).abs().max():.2g}."


def _prepared_rows(panel: Panel, outcome: str) -> pd.DataFrame:
    """Lags are taken and factors coded. Ids are codes, so a unit drawn twice is two units."""
    known: dict[str, Any] = {
        "row": panel.rows + 1,
        "unit": panel.unit,
        "period": panel.period,
        "cluster": panel.cluster,
    }
    known |= {"offset": panel.offset, "weights": panel.weights, "trials": panel.trials}
    columns = {f"_{name}": values for name, values in known.items() if values is not None}
    if panel.groups is not None:
        columns |= {
            f"_{t.group}": codes for t, codes in zip(panel.terms, panel.groups.T, strict=True)
        }
    regressors = dict(zip(panel.names, panel.regressors.T, strict=True))
    return pd.DataFrame({**columns, outcome: panel.outcome, **regressors})
