"""The user's labels, and other tables coded as the fitted one was."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import ALL, BATCH_ROWS, Floats, Ints
from ..data import columns
from ..data.columns import Values
from ..data.formula import RandomTerm
from ..data.groups import level_labels
from ..data.index import build_index
from ..data.matrix import check_finite
from ..data.panel import Origin, Panel, Request
from ..data.rows import RowSelector
from ..errors import DataWarning, InputError, counted
from ..numerics import threads


class _Coded(NamedTuple):
    """A column that the panel holds as codes, with each code's label."""

    labels: Values
    codes: Ints | slice

    @classmethod
    def of(cls, values: Values, codes: Ints, rows: Ints) -> "_Coded":
        if len(rows) <= BATCH_ROWS or codes.max() >= len(rows):
            return cls(values[rows], ALL)
        row_of_code = np.zeros(codes.max() + 1, dtype=np.int64)
        row_of_code[codes] = rows
        return cls(values[row_of_code], codes)


@dataclass(frozen=True)
class TableLabels:
    """The table's index, and for each row of the panel its unit, time and random terms' levels."""

    index: pd.Index
    _unit: _Coded | None
    _time: _Coded | None
    _terms: tuple[RandomTerm, ...]
    _groupings: dict[str, Values]

    @classmethod
    def of(cls, table: columns.Fetched, request: Request, panel: Panel) -> "TableLabels":

        def code(column: tuple[str | None, Ints | None]) -> _Coded | None:
            name, codes = column
            return (
                None if codes is None else _Coded.of(columns.fetch(table, str(name)), codes, rows)
            )

        both, rows = [(request.unit, panel.unit), (request.time, panel.time)], panel.rows
        unit, time = threads.each_if_long(code, both, len(rows))
        formula = request.formula
        groupings = {name: columns.fetch(table, name)[panel.rows] for name in formula.groupings}
        return cls(table.index, unit, time, formula.random, groupings)

    @cached_property
    def levels(self) -> tuple[pd.Index, ...]:
        return tuple(level_labels(term, self._groupings, ALL) for term in self._terms)

    @property
    def unit(self) -> Values | None:
        return self._unit and self._unit.labels[self._unit.codes]

    @property
    def time(self) -> Values | None:
        return self._time and self._time.labels[self._time.codes]


def aligned(values: Floats, rows: Ints, index: pd.Index) -> pd.Series:
    """Values of some of a table's rows, with NaN for the others."""
    every = np.full(len(index), np.nan)
    every[rows] = values
    return pd.Series(every, index=index)


def look_up(known: pd.Series | pd.DataFrame, labels: pd.Index) -> Floats:
    """The entries of ``known`` for these labels. Those that it lacks give NaN and a warning."""
    place = known.index.get_indexer(labels)
    found = np.array(known.to_numpy()[place], dtype=np.float64)
    found[place < 0] = np.nan
    if unseen := int(np.count_nonzero(place < 0)):
        what = ":".join(known.index.names)
        message = f"No prediction for {counted(unseen, 'row')} whose '{what}' was not fitted."
        warnings.warn(message, DataWarning, stacklevel=4)
    return found


def check_rowwise(panel: Panel) -> None:
    """Refuse terms such as I(x - x.mean()), which would be computed afresh from other rows."""
    origin, some = panel.origin, len(panel.outcome) // 3 + 1
    assert origin is not None
    again = origin.coder.matrix({v: values[:some] for v, values in origin.values.items()}, some)
    if (differs := ~np.isclose(again, panel.regressors[:some], atol=0).all(axis=0)).any():
        raise InputError(
            f"The term '{panel.names[differs.argmax()]}' depends on other rows than its own, so it "
            "cannot be evaluated at new values. Write center() or scale(), or add it to the data."
        )


def prepare_new(
    request: Request, fitted: Panel, table: pd.DataFrame, needs_unit: bool, needs_time: bool = False
) -> Panel:
    """Like ``prepare``, but coded as the fit was, and with no need of a current outcome."""
    check_rowwise(fitted)
    formula, origin = request.formula, fitted.origin
    assert origin is not None
    time = request.time if needs_time or formula.has_lags else None
    unit = request.unit if needs_unit or time else None
    names = [
        *(variable.column for variable in formula.variables),
        *filter(None, (unit, time, request.offset)),
    ]
    raw = {name: columns.fetch(table, name) for name in names}
    step = origin.step.length if origin.step and formula.has_lags else None
    index = build_index(raw, len(table), unit, time, step, formula.has_lags, request.date_order)
    if step is not None and origin.step != index.step:
        raise InputError(f"The times in '{time}' are not of the kind that was fitted.")
    outcome = read_outcome(raw, request, origin) if formula.outcome in raw else None
    _, rows, selected, _ = RowSelector(formula, raw, outcome, index, {}).select(formula)
    values = dict(selected)
    for variable, old in origin.values.items():
        if isinstance(values[variable], pd.Categorical) != isinstance(old, pd.Categorical):
            values[variable] = _like(old, values[variable], variable.column)
    regressors, random = np.hsplit(origin.matrix(values, len(rows)), [len(fitted.names)])
    check_finite(regressors, fitted.names, rows)
    offset = (
        None
        if request.offset is None
        else columns.numbers(raw[request.offset], request.offset)[rows]
    )
    return Panel(np.zeros(len(rows)), regressors, fitted.names, rows, offset=offset, random=random)


def _like(fitted: Values, values: Values, name: str) -> Any:
    if isinstance(fitted, pd.Categorical):
        return pd.Categorical(pd.Series(values).convert_dtypes())
    return columns.numbers(np.asarray(values), name)


def read_outcome(raw: dict[str, Values], request: Request, origin: Origin) -> Floats:
    name = request.formula.outcome
    if origin.outcome_labels is None:
        numbers = columns.numbers(raw[name], name)
        binary = request.outcome_kind == "binary" and request.trials is None
        return columns.binary_outcome(numbers, name)[0] if binary else numbers
    known = pd.Index(origin.outcome_labels, dtype=object)
    codes = known.get_indexer(pd.Index(raw[name], dtype=object))
    if (strange := (codes < 0) & ~columns.missing(raw[name])).any():
        example = columns.shown(raw[name][strange.argmax()])
        raise InputError(f"The outcome '{name}' holds {example}, which the fitted data did not.")
    return np.where(codes < 0, np.nan, codes)
