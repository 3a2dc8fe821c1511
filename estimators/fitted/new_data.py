"""The user's labels, and other tables coded as the fitted one was."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import ALL, BATCH_ROWS, Bools, Floats, Ints
from ..data import columns
from ..data.columns import Values
from ..data.formula import RandomTerm, Variable
from ..data.groups import level_labels
from ..data.index import build_index
from ..data.matrix import check_finite
from ..data.panel import Origin, Panel, Request
from ..data.rows import RowSelector
from ..errors import InputError, counted, warn_of_data
from ..numerics import threads
from .design import Design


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


def locate(known: pd.Index, labels: pd.Index) -> Ints:
    """Where these labels are among the fitted ones. The others give -1 and a warning."""
    place = known.get_indexer(labels)
    warn_of_rows(place < 0, f"whose '{':'.join(known.names)}' was not fitted")
    return np.asarray(place, dtype=np.int64)


def warn_of_rows(rows: Bools, why: str) -> None:
    if count := int(np.count_nonzero(rows)):
        warn_of_data(f"No prediction for {counted(count, 'row')} {why}.")


class NewRows(NamedTuple):
    """The rows of another table that have all that a prediction needs."""

    rows: Ints  # positions in the table
    values: dict[Variable, Values]
    matrix: Floats  # with the design's columns
    offset: Floats | float


def prepare_new(
    request: Request, design: Design, table: pd.DataFrame, labels: Sequence[str] = ()
) -> NewRows:
    """Like ``prepare``, but coded as the fit was, and with no need of a current outcome.

    Rows must have a value in the columns ``labels``. Only lags tie one row to another.
    """
    formula, origin = request.formula, design.origin
    unit = request.unit if formula.has_lags else None
    time = request.time if formula.has_lags else None
    step = origin.step.length if origin.step and formula.has_lags else None
    index = build_index(table, len(table), unit, time, step, formula.has_lags, request.date_order)
    if step is not None and origin.step != index.step:
        raise InputError(f"The times in '{time}' are not of the kind that was fitted.")
    raw = {variable.column: columns.fetch(table, variable.column) for variable in design.values}
    outcome = read_outcome(raw, request, origin) if formula.outcome in raw else None
    for variable, fitted in design.values.items():
        if variable.column != formula.outcome:
            raw[variable.column] = _of_kind(fitted, raw[variable.column], variable.column)
    unusable = {
        f"with '{name}' missing": columns.missing(columns.fetch(table, name)) for name in labels
    }
    _, rows, selected, _ = RowSelector(formula, raw, outcome, index, unusable).select(formula)
    values = {
        variable: _coded_like(fitted, selected[variable])
        for variable, fitted in design.values.items()
    }
    matrix = design.matrix(values, len(rows))
    check_finite(matrix[:, design.regressors], origin.coder.names, rows)
    if request.offset is None:
        return NewRows(rows, values, matrix, 0.0)
    offset = columns.numbers(columns.fetch(table, request.offset), request.offset)
    return NewRows(rows, values, matrix, offset[rows])


def _of_kind(fitted: Values, values: Values, name: str) -> Values:
    """A factor or numbers, as in the fit, whatever these few rows would suggest."""
    if isinstance(fitted, pd.Categorical):
        return pd.Categorical(pd.Series(values).convert_dtypes())
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values
    return columns.numbers(
        np.asarray(values) if isinstance(values, pd.Categorical) else values, name
    )


def _coded_like(fitted: Values, values: Values) -> Values:
    """With the fit's levels in the fit's order, and any new ones after them."""
    if not isinstance(fitted, pd.Categorical):
        return values.astype(np.float64) if fitted.dtype.kind == "f" else values
    new = values.categories[fitted.categories.get_indexer(values.categories) < 0]
    levels = fitted.categories.append(new) if len(new) else fitted.categories
    codes = levels.get_indexer(values.categories)[values.codes]
    return pd.Categorical.from_codes(codes, levels, ordered=fitted.ordered)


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
