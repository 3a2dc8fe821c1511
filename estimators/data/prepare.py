"""The one path from a table to a ``Panel``, for every method."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..errors import InputError, counted
from . import columns
from .columns import Table, Values
from .formula import Formula, Variable
from .index import PanelIndex, build_index
from .matrix import build_matrix
from .panel import Panel, Request


def prepare(request: Request, table: Table) -> Panel:
    """Check the columns, sort the rows, take lags, drop incomplete rows and code the regressors."""
    raw = {name: columns.fetch(table, name) for name in request.columns}
    formula = request.formula
    size = len(raw[formula.outcome])
    if size == 0:
        raise InputError("The data have no rows.")
    absent = {name: columns.missing(values) for name, values in raw.items()}
    for name, mask in absent.items():
        if mask.all():
            raise InputError(f"Column '{name}' is empty.")

    fields, outcome_note = _read_fields(request, raw)
    lagged = any(variable.lag for variable in formula.variables)
    index = build_index(raw, size, request.unit, request.time, request.time_step, lagged)
    builder = _Builder(request, raw, absent, fields, index)
    panel = builder.build(formula)
    notes = tuple(filter(None, (outcome_note, index.note, *panel.notes)))
    static = builder.build(formula.static()) if request.with_static else None
    return replace(panel, notes=notes, static=static)


def _read_fields(request: Request, raw: dict[str, Values]) -> tuple[dict[str, Values], str]:
    """The per-row fields of a ``Panel`` in table order, and a note on the outcome's coding."""
    name, note = request.formula.outcome, ""
    fields: dict[str, Values] = {}
    if request.outcome_kind == "binary" and request.trials is None:
        fields["outcome"], note = columns.binary_outcome(raw[name], name)
    else:
        fields["outcome"] = columns.counts(raw[name], name, "The outcome")
    if request.trials is not None:
        trials = fields["trials"] = columns.counts(raw[request.trials], request.trials, "Column")
        outcome = fields["outcome"]
        columns.reject(
            outcome > trials, outcome, name, "The outcome", f"at most '{request.trials}'"
        )
    if request.offset is not None:
        offset = fields["offset"] = columns.numbers(raw[request.offset], request.offset)
        columns.reject(np.isinf(offset), offset, request.offset, "The offset", "finite")
    if request.weights is not None:
        weights = fields["weights"] = columns.numbers(raw[request.weights], request.weights)
        bad = np.isinf(weights) | (weights < 0)
        columns.reject(bad, weights, request.weights, "The weight", "finite and not negative")
    if request.cluster is not None:
        fields["cluster"] = columns.labels(raw[request.cluster], request.cluster)
    return fields, note


class _Builder:
    """Builds panels for formulas that share their outcome, index and options."""

    def __init__(
        self,
        request: Request,
        raw: dict[str, Values],
        absent: dict[str, Bools],
        fields: dict[str, Values],
        index: PanelIndex,
    ) -> None:
        self.request, self.absent, self.fields, self.index = request, absent, fields, index
        formula = request.formula
        self.sources: dict[Variable, Values] = {
            variable: _read_regressor(variable, formula, raw, fields["outcome"])
            for variable in formula.variables
        }
        lags = {variable.lag for variable in formula.variables} - {0}
        self.earlier = {lag: index.earlier(lag) for lag in lags}

    def build(self, formula: Formula) -> Panel:
        request, index = self.request, self.index
        keep, dropped = self._select(formula)
        if len(keep) == 0:
            raise InputError(f"No row is left to fit. Dropped: {_list_dropped(dropped)}.")
        rows = index.rows[keep]
        values = {
            v: self.sources[v][index.rows[self.earlier[v.lag][keep]] if v.lag else rows]
            for v in formula.variables
        }
        for variable in formula.declared_factors.intersection(values):
            values[variable] = _whole_if_possible(values[variable])
        regressors, names = build_matrix(formula, values, rows, request.absorbs_intercept)
        gaps, warnings = self._count_gaps(formula)
        return Panel(
            regressors=regressors,
            names=names,
            rows=rows,
            unit=None if index.unit is None else index.unit[keep],
            period=None if index.period is None else index.period[keep],
            intercept=formula.intercept and not request.absorbs_intercept,
            lag_column=len(names) - 1 if formula.lagged_outcome else None,
            dynamic=bool(formula.dynamic_terms),
            notes=(f"Dropped: {_list_dropped(dropped)}." if dropped else "", gaps),
            warnings=warnings,
            **{name: field[rows] for name, field in self.fields.items()},
        )

    def _select(self, formula: Formula) -> tuple[Ints, dict[str, int]]:
        """The one row mask: positions in the index, and how many rows each reason removed."""
        request, index = self.request, self.index
        unindexed = len(self.fields["outcome"]) - len(index.rows)
        dropped = {"with a missing unit or time": unindexed} if unindexed else {}
        keep = np.ones(len(index.rows), dtype=np.bool_)

        def drop(reason: str, mask: Bools) -> None:
            if count := int(np.count_nonzero(mask & keep)):
                dropped[reason] = count
                keep[mask] = False

        current = [variable.column for variable in formula.variables if variable.lag == 0]
        options = (request.cluster, request.offset, request.weights, request.trials)
        for name in (formula.outcome, *current, *filter(None, options)):
            if self.absent[name].any():
                drop(f"with '{name}' missing", self.absent[name][index.rows])
        for variable in formula.variables:
            if variable.lag:
                source = self.earlier[variable.lag]
                unknown = (source < 0) | self.absent[variable.column][index.rows[source]]
                drop(f"without {variable}", unknown)
        for name in ("weights", "trials"):
            if name in self.fields:
                drop(f"with zero {name}", self.fields[name][index.rows] == 0)
        return np.flatnonzero(keep), dropped

    def _count_gaps(self, formula: Formula) -> tuple[str, tuple[str, ...]]:
        """A note on breaks in time, and a warning if there are suspiciously many."""
        unit, period = self.index.unit, self.index.period
        if unit is None or period is None or not any(v.lag for v in formula.variables):
            return "", ()
        successive = unit[1:] == unit[:-1]
        gaps = int(np.count_nonzero(successive & (period[1:] != period[:-1] + 1)))
        if gaps == 0:
            return "", ()
        note = f"Gaps: {counted(gaps, 'gap')} in time; no lag reaches across one."
        if 2 * gaps <= np.count_nonzero(successive):
            return note, ()
        return note, (
            f"Most rows do not follow their unit's previous row by one period of "
            f"'{self.request.time}', so they have no lag. If the times are irregular, number each "
            "unit's rows and use that as the time.",
        )


def _read_regressor(
    variable: Variable, formula: Formula, raw: dict[str, Values], outcome: Floats
) -> Values:
    """Doubles for a numeric column, and a pandas Categorical for a factor."""
    name = variable.column
    if name == formula.outcome:
        return outcome
    values = raw[name]
    declared = variable in formula.declared_factors
    if declared and values.dtype.kind in "biu":
        return values  # exact levels, and names such as C(t)[T.2]
    if (converted := columns.as_numbers(values)) is not None:
        return converted
    if not declared:
        if pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64", "timedelta64"):
            raise InputError(f"Column '{name}' holds dates. Use a number, or C({name}).")
        columns.reject_numbers_as_text(values, name, f", or write C({name}) if it is a factor")
    return pd.Categorical(values)


def _whole_if_possible(values: Values) -> Values:
    """Levels 2.0 and 3.0 become 2 and 3, so that a missing value does not rename parameters."""
    if values.dtype.kind == "f" and (np.abs(values) < 2.0**53).all():
        whole = values.astype(np.int64)
        return whole if (whole == values).all() else values
    return values


def _list_dropped(dropped: dict[str, int]) -> str:
    return "; ".join(f"{counted(count, 'row')} {reason}" for reason, count in dropped.items())
