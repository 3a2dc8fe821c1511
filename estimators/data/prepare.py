"""The one path from a table to a ``Panel``, for every method."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

import numpy as np

from ..arrays import Bools
from ..errors import InputError
from ..numerics import threads
from . import columns
from .columns import Table, Values
from .formula import Formula
from .groups import Coded, code_random_terms
from .index import PanelIndex, build_index
from .matrix import build_matrix, check_finite
from .names import describe_spellings
from .panel import PROVENANCE, Origin, Panel, Provenance, Request, Whole
from .rows import RowSelector, describe_twin_levels
from .weights import as_sampling_weights, describe_weights, doubt_frequencies


def prepare(request: Request, table: Table) -> Panel:
    """Check the columns, sort the rows, take lags, drop incomplete rows and code the regressors."""
    if request.whole:
        return _index_only(request, table)
    raw = {name: columns.fetch(table, name) for name in request.columns}
    source = _provenance(table, raw)
    try:
        panel = _prepare(request, raw, source)
    except InputError as error:
        for name in filter(source.codes, raw):
            if re.search(rf"['`(][^'`]*(?<!\w){re.escape(name)}(?!\w)", str(error)):
                raise InputError(
                    f"{str(error).rstrip('.')}. '{name}' has value labels, which make it a "
                    "factor; the option labels=False reads its codes as numbers."
                ) from None
        raise
    if doubts := doubt_frequencies(request, panel):
        return replace(panel, warnings=(*panel.warnings, *doubts))
    return panel


def _prepare(request: Request, raw: dict[str, Values], source: Provenance) -> Panel:
    formula = request.formula
    size = len(raw[formula.outcome])
    if size == 0:
        raise InputError("The data have no rows.")
    absent = {name: columns.missing(values) for name, values in raw.items()}
    for name, mask in absent.items():
        if mask.all():
            raise InputError(f"Column '{name}' is empty.")

    selection, unusable = _prepare_selection(request, raw, source)
    steps: list[Callable[[], Any]] = [
        partial(_read_fields, request, raw),
        partial(_build_index, request, raw, size),
    ]
    (fields, outcome_labels), index = threads.each_if_long(call, steps, size)
    needed = (
        formula.outcome,
        request.cluster,
        request.offset,
        request.weights,
        request.trials,
        *formula.groupings,
    )
    unusable |= {f"with '{name}' missing": absent[name] for name in needed if name}
    unusable |= {
        f"with zero {name}": fields[name] == 0 for name in ("weights", "trials") if name in fields
    }
    selector = RowSelector(formula, raw, fields["outcome"], index, unusable)

    def build(formula: Formula) -> Panel:
        keep, rows, values, note = selector.select(formula)
        regressors, coder = build_matrix(formula, values, len(rows), request.absorbs_intercept)
        check_finite(regressors, coder.names, rows)
        coded = (
            code_random_terms(formula, raw, values, rows, request.date_order)
            if formula.random
            else Coded({}, (), ())
        )
        return Panel(
            regressors=regressors,
            names=coder.names,
            rows=rows,
            intercept=formula.intercept and not request.absorbs_intercept,
            lag_column=len(coder.names) - 1 if formula.lagged_outcome else None,
            dynamic=bool(formula.dynamic_terms),
            origin=Origin(
                coder, coder.keep(values, regressors), outcome_labels, index.step, coded.coders
            ),
            notes=(note, *coded.notes),
            **coded.fields,
            **index.at(keep),
            **{name: field[rows] for name, field in fields.items()},
        )

    panel = build(formula)
    assert panel.origin is not None
    idle = panel.origin.coder.idle_terms()
    if not panel.names and not panel.terms:
        raise InputError(f"No coefficient can be estimated: '{idle[0]}' has only one level.")
    gaps, warnings = index.describe_gaps(request.time) if formula.has_lags else ("", ())
    warnings += tuple(f"Dropped '{term}': it has only one level." for term in idle)
    warnings += describe_twin_levels(panel.origin.values)
    if order := columns.guessed_from(outcome_labels, source.codes(formula.outcome)):
        coding = _describe_labels(formula.outcome, outcome_labels)
        warnings += (f"{coding} That is only the order of {order}; recode it to be sure.",)
    notes: tuple[str, ...] = (
        _describe_labels(formula.outcome, outcome_labels),
        index.note,
        *panel.notes,
        gaps,
    )
    notes += _describe_options(request, panel)
    if selection is not None:
        warnings += selection.warnings
        notes += (_describe_labels(request.selected_by, selection.origin.outcome_labels),)  # type: ignore[union-attr]
    panel = replace(
        panel,
        notes=(*source.notes, *filter(None, notes)),
        warnings=(*source.warnings, *warnings),
        static=replace(build(formula.static()), origin=None) if request.with_static else None,
        selection=selection and replace(selection, origin=None),
    )
    return as_sampling_weights(panel) if request.weight_type == "sampling" else panel


def _build_index(request: Request, table: Table, size: int) -> PanelIndex:
    clock = (request.time, request.time_step, request.spaced, request.date_order)
    return build_index(table, size, request.unit, *clock, ordered=request.whole)


def _index_only(request: Request, table: Table) -> Panel:
    """A panel without regressors, which any scheme can resample for a method that reads tables."""
    index = _build_index(request, table, columns.count_rows(table))
    keep = np.ones(len(index.rows), dtype=np.bool_)
    fields: dict[str, Values] = {}
    if request.cluster is not None:
        cluster = columns.labels(columns.fetch(table, request.cluster), request.cluster)[index.rows]
        keep = cluster >= 0
        fields["cluster"] = cluster[keep]
    rows = index.rows[keep]
    return Panel(
        np.zeros(len(rows)),
        np.empty((len(rows), 0)),
        (),
        rows,
        whole=Whole(table, request.unit, request.cluster),
        warnings=_provenance(table, request.columns).warnings,
        **index.at(keep) | fields,
    )


def _provenance(table: Table, names: Collection[str]) -> Provenance:
    """How a file was read, and which names the table spells otherwise."""
    source: Provenance = getattr(table, "attrs", {}).get(PROVENANCE, Provenance())
    if all(name in table for name in names):
        return source
    return source._replace(notes=(*source.notes, describe_spellings(names, table)))


def _prepare_selection(
    request: Request, raw: dict[str, Values], source: Provenance
) -> tuple[Panel | None, dict[str, Bools]]:
    """The selection equation's panel, and the rows that it rules out of the main one.

    Under sample selection, outcomes that were not selected are erased from ``raw``, so that
    whatever stands in for them is neither checked nor used as a lag.
    """
    if request.selection is None:
        return None, {}
    equation = replace(request, formula=request.selection, selection=None, with_static=False)
    own = {name: raw[name] for name in equation.columns}
    selection = _prepare(equation, own, Provenance(labelled=source.labelled))
    name, outcome = request.selected_by, request.formula.outcome
    incomplete = np.ones(len(raw[name]), dtype=np.bool_)
    incomplete[selection.rows] = False
    unusable = {"that the selection equation cannot use": incomplete}
    if request.censored:
        selected, labels = columns.binary_outcome(raw[name], name)
        unusable[f"where '{name}' is not {columns.shown(labels[1]) if labels else 1}"] = (
            selected != 1
        )
        raw[outcome] = columns.erase(raw[outcome], selected != 1)
    return selection, unusable


def _read_fields(
    request: Request, raw: dict[str, Values]
) -> tuple[dict[str, Values], columns.Labels]:
    """The per-row fields of a ``Panel`` in table order, and the outcome's labels."""
    name = request.formula.outcome
    fields: dict[str, Values] = {}
    labels = None
    if request.outcome_kind == "binary" and request.trials is None:
        fields["outcome"], labels = columns.binary_outcome(raw[name], name)
    elif request.outcome_kind == "real":
        outcome = fields["outcome"] = columns.numbers(raw[name], name)
        columns.reject(np.isinf(outcome), outcome, name, "The outcome", "finite")
    else:
        fields["outcome"] = columns.counts(raw[name], name, "The outcome")
    if request.trials is not None:
        trials = fields["trials"] = columns.counts(raw[request.trials], request.trials, "Column")
        outcome, limit = fields["outcome"], f"at most '{request.trials}'"
        columns.reject(outcome > trials, outcome, name, "The outcome", limit)
    if request.offset is not None:
        offset = fields["offset"] = columns.numbers(raw[request.offset], request.offset)
        columns.reject(np.isinf(offset), offset, request.offset, "The offset", "finite")
    if request.weights is not None:
        weights = fields["weights"] = columns.numbers(raw[request.weights], request.weights)
        bad = np.isinf(weights) | (weights < 0)
        columns.reject(bad, weights, request.weights, "The weight", "finite and not negative")
    if request.cluster is not None:
        fields["cluster"] = columns.labels(raw[request.cluster], request.cluster)
    return fields, labels


def _describe_options(request: Request, panel: Panel) -> tuple[str, ...]:
    """The columns that enter a fit without being in its formula."""
    notes = []
    if panel.weights is not None:
        notes.append(describe_weights(request, panel.weights))
    if panel.trials is not None:
        notes.append(f"Trials: '{request.trials}', {panel.trials.sum():,.0f} in all.")
    named = {"Offset": request.offset, "Clusters": request.cluster}
    return (*notes, *(f"{label}: '{name}'." for label, name in named.items() if name))


def _describe_labels(name: str, labels: columns.Labels) -> str:
    if labels is None:
        return ""
    return (
        f"Outcome: {columns.shown(labels[1])} is 1 and {columns.shown(labels[0])} is 0 in '{name}'."
    )
