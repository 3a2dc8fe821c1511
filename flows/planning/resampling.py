"""Studies that resample data."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from ...estimators.data import columns
from ...estimators.data.panel import Panel, Request, Role
from ...estimators.data.prepare import prepare
from ...estimators.errors import ConvergenceWarning, DataWarning, InputError, listing, unknown
from ...estimators.model import Model
from ...estimators.options import changed_options, configure, option_names
from ...estimators.summary import describe_use
from ...storage.cube import matches
from ...storage.files.source import FILE_OPTIONS, split_options
from ...storage.readers import as_table, check_options, is_path
from ...tasks.chunks import Cell
from ...tasks.resampling import SCHEMES
from ...tasks.resampling.base import Baseline, Scheme, Settings
from ...tasks.resampling.subpanels import SplitPanel
from ..study import Study
from .draft import Draft, Known, blaming
from .grid import Grid

_INDEX = ("unit", "time")
_SHARED = ("formula", *_INDEX, "time_step", "date_order", "cluster")
KEYS = ("data", "resample", *_SHARED, "subpanels", "where", *FILE_OPTIONS)


def draft(study: Study) -> Draft:
    """The full data are fitted, since their estimates are the truth that resamples estimate."""
    source = {key: value for key, value in study.source.items() if value is not None}
    scheme = _configure_scheme(source)
    grid = Grid(study, (), fixed=_INDEX)
    shared = {key: source[key] for key in _SHARED if key in source}
    cells = [Cell(index, scheme, grid.models(index, shared)) for index in grid.points()]
    requests = {model.request for cell in cells for model in cell.models}
    table, names = _read(source, requests)

    @cache
    def prepared(request: Request) -> Panel:
        return prepare(replace(request, spaced=True) if scheme.spaced else request, table)

    known: list[list[Known]] = []
    for cell in cells:
        known.append([])
        for label, model in zip(study.estimators, cell.models, strict=True):
            with blaming(label):
                panel = prepared(model.request)
                known[-1].append(_summarise(label, model, panel, scheme.add(model, panel, table)))
            grid.learn(label, known[-1][-1].parameters, study.replications)

    is_file = is_path(source["data"])
    described = {
        "data": PurePath(source["data"]).name if is_file else "a table in memory",
        "fingerprint": _fingerprint(table, names),
        "resample": scheme.name,
        **changed_options(scheme.settings),
        **({"where": source["where"]} if source.get("where") else {}),
    }
    cells = [
        replace(cell, identified=tuple(tuple(one.variables["truth"]) for one in estimators))
        for cell, estimators in zip(cells, known, strict=True)
    ]
    return Draft(grid, described, _count_replications(study, scheme, known), cells, known, {})


def _read(source: Mapping[str, Any], requests: set[Request]) -> tuple[pd.DataFrame, set[str]]:
    """The data, and the names of the columns in use. A user's function may use any."""
    options, _ = split_options(source)
    check_options(source.get("data"), options)
    pairs = sorted(pair for request in requests for pair in request.roles.items())
    roles = dict(reversed(pairs))  # where they differ, "value" gives way
    whole = any(request.whole for request in requests)
    where = source.get("where", {})
    if not isinstance(where, dict):
        raise InputError("In [source], 'where' should be a table, such as { experiment = 1 }.")
    read: dict[str, Role] = dict.fromkeys(where, "value")
    table = as_table(source.get("data"), read | roles, options, everything=whole)
    for name, value in where.items():
        table = _rows_with(table, name, value)
    if whole and not all(isinstance(name, str) for name in table):
        raise InputError("The names of the data's columns must be text.")
    return table, set(table if whole else roles)


def _rows_with(table: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
    column = pd.Series(columns.fetch(table, name))
    labels = column.dropna().unique().tolist()
    found = [label for label in labels if label == value or matches(label, str(value))]
    if not found:
        raise InputError(f"No row has {name} = {value!r}. The data have: {listing(labels)}.")
    return table[column.isin(found).to_numpy()]


def _configure_scheme(source: Mapping[str, Any]) -> Scheme:
    for key in source:
        if key not in KEYS:
            raise unknown("key", key, KEYS, " in [source]")
    name = source.get("resample")
    if name is None:
        raise InputError(f"A [source] with data needs 'resample': {listing(SCHEMES)}.")
    if not isinstance(name, str) or name not in SCHEMES:
        raise unknown("resampling scheme", name, SCHEMES)
    given = {key: source[key] for key in option_names(Settings) if key in source}
    settings = configure(Settings, given, "key", "[source]")
    if "subpanels" in given and (SCHEMES[name] is not SplitPanel or settings.subpanels < 2):
        raise InputError("'subpanels' is for the scheme 'split-panel', and must be at least 2.")
    return SCHEMES[name](settings)


def _summarise(label: str, model: Model, panel: Panel, baseline: Baseline) -> Known:
    estimate = baseline.estimate
    for message in (*panel.warnings, *estimate.warnings):
        warnings.warn(message, DataWarning, stacklevel=2)
    if not estimate.status.converged:
        message = f"Estimator '{label}' fails on the full data. {estimate.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def by_name(values: Any) -> dict[str, float]:
        return dict(zip(estimate.names, values, strict=True)) if estimate.status.converged else {}

    variables: dict[str, Any] = {"truth": by_name(estimate.params), "full_se": by_name(estimate.se)}
    if baseline.acceleration is not None:
        variables["acceleration"] = by_name(baseline.acceleration)
    if baseline.weights is not None:
        variables |= {"weight": baseline.weights, "subpanel": baseline.labels}
    names = estimate.names if model.request.whole else model.method.parameter_names(panel)
    used = f"Used by '{label}' on the full data: {describe_use(estimate)}."
    return Known(names, variables, (used, *panel.notes, *estimate.notes))


def _count_replications(study: Study, scheme: Scheme, known: list[list[Known]]) -> int | None:
    if scheme.random:
        return study.replications
    counts = sorted({len(one.variables["weight"]) for cell in known for one in cell})
    if len(counts) > 1:
        raise InputError(
            f"The estimators use different periods, and so need {listing(counts)} sub-panels. "
            "Run them as separate studies."
        )
    if study.replications not in (None, counts[0]):
        raise InputError(
            f"The scheme '{scheme.name}' makes {counts[0]:,} sub-panels of these data, so the "
            "number of replications cannot be chosen."
        )
    return counts[0]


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
