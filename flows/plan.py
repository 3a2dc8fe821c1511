"""From a study to the work it asks for. Whatever is wrong with it is found here, up front."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..estimators.data import columns
from ..estimators.data.panel import Panel, Request
from ..estimators.data.prepare import prepare
from ..estimators.errors import ConvergenceWarning, DataWarning, InputError, unknown
from ..estimators.model import Model
from ..estimators.options import changed_options, configure, option_names
from ..storage.readers import as_table
from ..storage.schema import Layout
from ..tasks.bootstrap import Bootstrap
from ..tasks.chunks import Cell, Job, one_blas_thread
from ..tasks.designs import DESIGNS
from ..tasks.sources import Simulation
from .grid import Grid, in_estimator
from .study import Study

SCHEMES = ("bootstrap",)
_INDEX = ("unit", "time")
_SHARED = ("formula", *_INDEX, "time_step", "cluster")
_DATA_KEYS = ("data", "resample", *_SHARED)


@dataclass(frozen=True)
class Plan:
    """What workers compute, and the cube that takes it."""

    job: Job
    layout: Layout


class _Planned(NamedTuple):
    cell: Cell
    parameters: list[tuple[str, ...]]  # for each estimator
    truth: list[Mapping[str, float]]


def make_plan(study: Study) -> Plan:
    """Validate a study against its design or data. Raises ``InputError``; writes nothing."""
    if ("design" in study.source) == ("data" in study.source):
        known = ("design", *_DATA_KEYS)
        if "design" not in study.source and (strays := set(study.source) - set(known)):
            raise unknown("key", min(strays), known, " in [source], which has no design")
        raise InputError("The [source] table needs either 'design' or 'data', and not both.")
    if study.replications is None:
        raise InputError("The study does not say how many 'replications' to run.")
    planner = _plan_simulation if "design" in study.source else _plan_resampling
    with one_blas_thread():
        grid, source, planned = planner(study)

    names = (name for part in planned for names in part.parameters for name in names)
    parameters = tuple(dict.fromkeys(names))
    truth = [[[own.get(name, np.nan) for name in parameters] for own in p.truth] for p in planned]
    recorded = {
        "description": study.description,
        "replications": study.replications,
        "seed": study.seed,
        "source": source,
        "grid": grid.axes(),
        "estimators": grid.describe_estimators(planned[0].cell.models),
    }
    layout = Layout(
        study=recorded,
        grid=grid.axes(),
        replications=study.replications,
        estimators=tuple(study.estimators),
        parameters=parameters,
        truth=np.reshape(truth, (*grid.shape, len(study.estimators), len(parameters))),
    )
    return Plan(Job(study.seed, tuple(part.cell for part in planned), parameters), layout)


def _plan_simulation(study: Study) -> tuple[Grid, dict[str, Any], list[_Planned]]:
    """Each cell's first sample is drawn, to check the formulas and learn the parameters."""
    arguments = dict(study.source)
    name = arguments.pop("design")
    if not isinstance(name, str) or name not in DESIGNS:
        raise unknown("design", name, DESIGNS)
    formula = arguments.pop("formula", None)
    kind = DESIGNS[name]
    grid = Grid(study, option_names(kind), fixed=())
    planned = []
    for index in grid.points():
        varied = grid.arguments(index)
        design = configure(kind, arguments | varied, "argument", f"design '{name}'")
        grid.record(index, design, varied)
        models = grid.models(index, {"formula": formula or design.formula, **design.index})
        cell = Cell(index, Simulation(design), models)
        sample = cell.source.sample(study.seed, 0)
        parameters = []
        for label, model in zip(study.estimators, models, strict=True):
            try:
                parameters.append(model.method.parameter_names(sample(model.request)))
            except InputError as error:
                raise in_estimator(label, error) from None
        planned.append(_Planned(cell, parameters, [design.truth()] * len(models)))
    fixed = {key: value for key, value in changed_options(design).items() if key not in study.grid}
    return grid, {"design": name, **fixed}, planned


def _plan_resampling(study: Study) -> tuple[Grid, dict[str, Any], list[_Planned]]:
    """The full data are fitted, since their estimates are the truth that resamples estimate."""
    source = study.source
    for key in source:
        if key not in _DATA_KEYS:
            raise unknown("key", key, _DATA_KEYS, " in [source]")
    if "resample" not in source:
        raise InputError(f"A [source] with data needs 'resample': {', '.join(SCHEMES)}.")
    if source["resample"] not in SCHEMES:
        raise unknown("resampling scheme", source["resample"], SCHEMES)
    grid = Grid(study, (), fixed=_INDEX)
    shared = {key: source[key] for key in _SHARED if source.get(key) is not None}
    models = {index: grid.models(index, shared) for index in grid.points()}
    requests = dict.fromkeys(model.request for cell in models.values() for model in cell)
    unit, cluster = shared.get("unit"), shared.get("cluster")
    table = as_table(source["data"], {name for r in requests for name in r.id_columns})

    panels: dict[Request, Panel] = {}
    truth = {
        index: [
            _fit_full(label, model, table, panels)
            for label, model in zip(study.estimators, cell, strict=True)
        ]
        for index, cell in models.items()
    }
    resampler = Bootstrap(table, panels, unit, cluster)
    planned = [
        _Planned(
            Cell(index, resampler, cell),
            [model.method.parameter_names(panels[model.request]) for model in cell],
            truth[index],
        )
        for index, cell in models.items()
    ]
    is_file = isinstance(source["data"], str | os.PathLike)
    described = {
        "data": os.path.basename(source["data"]) if is_file else "a table in memory",  # noqa: PTH119
        "fingerprint": _fingerprint(table, {name for r in requests for name in r.columns}),
        "resample": source["resample"],
        **{key: shared[key] for key in (*_INDEX, "cluster") if key in shared},
    }
    return grid, described, planned


def _fit_full(
    label: str, model: Model, table: pd.DataFrame, panels: dict[Request, Panel]
) -> Mapping[str, float]:
    """The estimates from all the data. Adds the model's panel to ``panels``."""
    try:
        if model.request not in panels:
            panels[model.request] = prepare(model.request, table)
        estimate = model.method.estimate(panels[model.request])
    except InputError as error:
        raise in_estimator(label, error) from None
    for message in (*panels[model.request].warnings, *estimate.warnings):
        warnings.warn(message, DataWarning, stacklevel=2)
    if estimate.status.converged:
        return dict(zip(estimate.names, estimate.params, strict=True))
    message = f"Estimator '{label}' fails on the full data. {estimate.message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return {}


def _fingerprint(table: pd.DataFrame, names: set[str]) -> str:
    """A digest of the columns in use, which does not depend on how they were stored."""
    digest = hashlib.sha256()
    for name in sorted(names):
        values = columns.fetch(table, name)
        numbers = columns.as_numbers(values)
        if numbers is None:
            digest.update("\0".join(pd.Series(values).dropna().astype(str)).encode())
        else:
            digest.update((numbers[~np.isnan(numbers)] + 0.0).astype("<f8").tobytes())
        digest.update(np.packbits(columns.missing(values)).tobytes())
    return digest.hexdigest()[:32]
