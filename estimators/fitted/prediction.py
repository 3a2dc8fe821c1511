"""Predictions and estimated effects, under the labels of the user's table."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..data import columns
from ..data.columns import Values
from ..data.index import build_index
from ..data.matrix import check_finite
from ..data.panel import Origin, Panel, Request
from ..data.rows import RowSelector
from ..errors import DataWarning, InputError, counted
from .model import FittedModel, known_part


@dataclass(frozen=True)
class TableLabels:
    """The table's index, and its unit and time in each row of the panel."""

    index: pd.Index
    unit: Values | None
    time: Values | None

    @classmethod
    def of(cls, table: pd.DataFrame, request: Request, panel: Panel) -> "TableLabels":
        names = (request.unit, request.time)
        return cls(
            table.index, *(name and columns.fetch(table, name)[panel.rows] for name in names)
        )


def unit_effects(model: FittedModel, labels: TableLabels, name: str | None) -> pd.Series:
    assert model.panel.unit is not None
    with np.errstate(invalid="ignore"):
        return _by_group(model, model.panel.unit, model.unit_effect, labels.unit, name)


def time_effects(model: FittedModel, labels: TableLabels, name: str | None) -> pd.Series:
    assert model.panel.time is not None
    return _by_group(model, model.panel.time, model.time_effect, labels.time, name)


def _by_group(
    model: FittedModel, group: Ints, effect: Floats, labels: Values, name: str | None
) -> pd.Series:
    """A group's effect. Without informative rows it is infinite, or NaN if outcomes differ."""
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    share = np.bincount(group, model.panel.outcome > 0) / np.bincount(group)
    effects = np.select([share == 0, share == 1], [-np.inf, np.inf], np.nan)
    effects[group[model.informative]] = effect[model.informative]
    return pd.Series(effects, index=pd.Index(labels[first], name=name))


def fitted_predictor(model: FittedModel, labels: TableLabels) -> pd.Series:
    return _aligned(model.linear_predictor, model.panel.rows, labels.index)


def new_predictor(
    model: FittedModel, labels: TableLabels, request: Request, table: pd.DataFrame
) -> pd.Series:
    """The linear predictor in any table's rows. Lags are taken within that table."""
    origin, structure = model.panel.origin, model.structure
    assert origin is not None
    needs_time = request.formula.has_lags or structure.time_effects
    request = replace(
        request,
        unit=request.unit if needs_time or structure.unit_effects else None,
        time=request.time if needs_time else None,
    )
    panel = _prepare_new(request, origin, table)
    predictor = known_part(panel, model.coefficients)
    for present, name, effects in (
        (structure.unit_effects, request.unit, unit_effects),
        (structure.time_effects, request.time, time_effects),
    ):
        if present and name is not None:
            known = effects(model, labels, name)
            place = known.index.get_indexer(columns.fetch(table, name)[panel.rows])
            with np.errstate(invalid="ignore"):
                predictor += np.where(place < 0, np.nan, known.to_numpy()[place])
            if unseen := int(np.count_nonzero(place < 0)):
                message = (
                    f"No prediction for {counted(unseen, 'row')} whose '{name}' was not fitted."
                )
                warnings.warn(message, DataWarning, stacklevel=3)
    return _aligned(predictor, panel.rows, table.index)


def _prepare_new(request: Request, origin: Origin, table: pd.DataFrame) -> Panel:
    """Like ``prepare``, but coded as the fit was, and with no need of a current outcome."""
    formula = request.formula
    names = [variable.column for variable in formula.variables]
    names += filter(None, (request.unit, request.time, request.offset))
    raw = {name: columns.fetch(table, name) for name in names}
    step = origin.step.length if origin.step and formula.has_lags else None
    index = build_index(raw, len(table), request.unit, request.time, step, formula.has_lags)
    if step is not None and index.step is not None and origin.step != index.step:
        raise InputError(f"The times in '{request.time}' are not of the kind that was fitted.")
    outcome = _read_outcome(raw, request, origin) if formula.dynamic_terms else None
    offset = (
        None if request.offset is None else columns.numbers(raw[request.offset], request.offset)
    )
    _, rows, values, _ = RowSelector(formula, raw, outcome, index, {}).select(formula)
    for variable, fitted in origin.values.items():
        if isinstance(values[variable], pd.Categorical) != isinstance(fitted, pd.Categorical):
            values[variable] = _like(fitted, values[variable], variable.column)
    regressors = origin.coder.matrix(values, len(rows))
    check_finite(regressors, origin.coder.names, rows)
    offset = None if offset is None else offset[rows]
    return Panel(np.zeros(len(rows)), regressors, origin.coder.names, rows, offset=offset)


def _like(fitted: Values, values: Values, name: str) -> Any:
    if isinstance(fitted, pd.Categorical):
        return pd.Categorical(pd.Series(values).convert_dtypes())
    return columns.numbers(np.asarray(values), name)


def _read_outcome(raw: dict[str, Values], request: Request, origin: Origin) -> Floats:
    name = request.formula.outcome
    if origin.outcome_labels is None:
        counts = request.outcome_kind == "count" or request.trials is not None
        return (
            columns.counts(raw[name], name, "The outcome") if counts else _binary(raw[name], name)
        )
    codes = pd.Index(origin.outcome_labels, dtype=object).get_indexer(
        pd.Index(raw[name], dtype=object)
    )
    if (strange := (codes < 0) & ~columns.missing(raw[name])).any():
        example = columns.shown(raw[name][strange.argmax()])
        raise InputError(f"The outcome '{name}' holds {example}, which the fitted data did not.")
    return np.where(codes < 0, np.nan, codes)


def _binary(values: Values, name: str) -> Floats:
    return columns.binary_outcome(columns.numbers(values, name), name)[0]


def _aligned(values: Floats, rows: Ints, index: pd.Index) -> pd.Series:
    aligned = np.full(len(index), np.nan)
    aligned[rows] = values
    return pd.Series(aligned, index=index)
