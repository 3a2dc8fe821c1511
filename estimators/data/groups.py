"""The arrays of a formula's random terms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import InputError
from . import columns
from .columns import Values
from .dates import DateOrder
from .formula import Formula, RandomTerm, Variable
from .limits import check_random_count
from .matrix import Coder, build_matrix, check_finite
from .periods import read_clock, to_periods
from .random_terms import Kind


class CodedTerm(NamedTuple):
    """A random term, which owns one column of ``Panel.groups`` and some of ``Panel.random``."""

    kind: Kind
    group: str  # such as "a:b"; empty for a single series
    names: tuple[str, ...]  # of its effects, "1" being the intercept
    intercept: bool  # whether the first effect is one


class Coded(NamedTuple):
    fields: dict[str, Any]  # of a `Panel`
    coders: tuple[Coder | None, ...]  # None for a state-space term
    notes: tuple[str, ...]


def code_random_terms(
    formula: Formula,
    raw: Mapping[str, Values],
    values: Mapping[Variable, Values],
    rows: Ints,
    order: DateOrder | None,
) -> Coded:
    terms, coders, designs, notes = [], [], [], []
    groups, steps = np.zeros((2, len(rows), len(formula.random)), dtype=np.int64)
    for j, term in enumerate(formula.random):
        for depth, name in enumerate(term.group):
            codes = columns.labels(raw[name], name)
            # Codes come from all rows, so that a companion panel's agree with these.
            inner = codes.take(rows)
            groups[:, j] = groups[:, j] * (codes.max() + 1) + inner if depth else inner
        if len(term.group) > 1:
            groups[:, j] = np.unique(groups[:, j], return_inverse=True)[1]
        coder, matrix = None, np.ones((len(rows), 1))
        if term.design is not None:
            own = {variable: values[variable] for variable in term.design.variables}
            matrix, coder = build_matrix(
                term.design, own, len(rows), absorbs_intercept=False, random=True
            )
            check_finite(matrix, coder.names, rows)
        else:
            steps[:, j], note = _periods(term, raw, rows, order)
            notes.append(note)
        intercept = term.design is None or term.design.intercept
        names = () if coder is None else coder.names
        if intercept:
            names = ("1", *names[1:])
        terms.append(CodedTerm(term.kind, ":".join(term.group), names, intercept))
        coders.append(coder)
        designs.append(matrix)
        check_random_count(sum(len(one.names) for one in terms))
    design = np.hstack(designs) if len(designs) > 1 else designs[0]
    fields = {"terms": tuple(terms), "groups": groups, "steps": steps, "random": design}
    return Coded(fields, tuple(coders), tuple(notes))


def level_labels(term: RandomTerm, table: Any, rows: Ints | slice) -> pd.Index:
    """The level, or the state, that each of these rows of a table belongs to."""
    values = [columns.fetch(table, name)[rows] for name in term.columns]
    if len(values) == 1:
        return pd.Index(values[0], name=term.columns[0])
    return pd.MultiIndex.from_arrays(values, names=term.columns)


def _periods(
    term: RandomTerm, raw: Mapping[str, Values], rows: Ints, order: DateOrder | None
) -> tuple[Ints, str]:
    """The step is inferred from all rows, so that missing outcomes do not lengthen it."""
    assert term.time is not None
    clock = read_clock(raw[term.time], term.time, spaced=True, order=order)
    if len(np.unique(clock.ticks[rows])) < 3:
        raise InputError(f"The term {term} needs at least 3 different times.")
    times = np.unique(clock.ticks[clock.known])
    _, step = to_periods(clock, times, np.diff(times), None, term.time)
    note = f"Time: in {term}, one period is a step of {clock.describe(step)} (inferred)."
    return (clock.ticks[rows] - times[0]) // step, note
