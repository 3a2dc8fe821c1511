"""Prepared data: the arrays that every estimator reads."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .formula import Formula

_PER_ROW = ("outcome", "regressors", "rows", "period", "offset", "weights", "trials")


@dataclass(frozen=True)
class Request:
    """What a model asks of a table. Models with equal requests can share one ``Panel``."""

    formula: Formula
    outcome_kind: Literal["binary", "count"]
    absorbs_intercept: bool = False
    with_static: bool = False
    unit: str | None = None
    time: str | None = None
    time_step: float | None = None
    cluster: str | None = None
    offset: str | None = None
    weights: str | None = None
    trials: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is read."""
        named = (self.unit, self.time, self.cluster, self.offset, self.weights, self.trials)
        regressors = (variable.column for variable in self.formula.variables)
        return tuple(dict.fromkeys([self.formula.outcome, *regressors, *filter(None, named)]))

    @property
    def id_columns(self) -> tuple[str, ...]:
        """The columns whose values are opaque labels."""
        return tuple(filter(None, (self.unit, self.cluster)))


class Runs(NamedTuple):
    """Stretches of consecutive rows: units, or spells within units."""

    first: Ints
    length: Ints

    def sum(self, values: Floats) -> Floats:
        """Add up each run's rows. The runs must cover all rows."""
        return np.asarray(np.add.reduceat(values, self.first))

    def where(self, keep: Any) -> "Runs":
        return Runs(self.first[keep], self.length[keep])

    def rows(self) -> Ints:
        """The rows of the runs, one run after another."""
        shift = self.first - (np.cumsum(self.length) - self.length)
        return np.asarray(np.arange(self.length.sum()) + np.repeat(shift, self.length))


@dataclass(frozen=True)
class Panel:
    """Complete rows, sorted by unit and period. Arrays are C-ordered and its own."""

    outcome: Floats
    regressors: Floats  # (row, column)
    names: tuple[str, ...]
    rows: Ints  # positions in the table
    unit: Ints | None = None  # ascending codes
    period: Ints | None = None  # consecutive periods differ by one
    cluster: Ints | None = None
    offset: Floats | None = None
    weights: Floats | None = None
    trials: Floats | None = None
    intercept: bool = False  # whether the first column is one
    lag_column: int | None = None  # the column of lag(outcome), always the last
    dynamic: bool = False  # whether any regressor involves an earlier outcome
    static: "Panel | None" = None
    """The model without lagged outcomes, on these rows and the initial ones as well."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def runs(self, split_at_gaps: bool = False) -> Runs:
        """Each unit's rows; with ``split_at_gaps``, each spell of consecutive periods."""
        assert self.unit is not None
        begins = np.ones(len(self.unit) + 1, dtype=np.bool_)
        begins[1:-1] = self.unit[1:] != self.unit[:-1]
        if split_at_gaps:
            assert self.period is not None
            begins[1:-1] |= self.period[1:] != self.period[:-1] + 1
        edges = np.flatnonzero(begins)
        return Runs(edges[:-1], edges[1:] - edges[:-1])

    def take(self, index: Ints, **changes: Any) -> "Panel":
        """The rows at ``index``, which must leave them sorted. ``changes`` replace fields."""
        for name in (*_PER_ROW, "unit", "cluster"):
            if name not in changes and (values := getattr(self, name)) is not None:
                changes[name] = values[index]
        return replace(self, **{"static": None, "notes": (), "warnings": (), **changes})
