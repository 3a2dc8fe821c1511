"""Prepared data: the arrays that every estimator reads."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..numerics import threads
from ..roles import distinct
from .columns import Labels, Table, Values
from .dates import DateOrder
from .formula import Formula, Variable
from .groups import CodedTerm
from .index import Step
from .matrix import Coder
from .names import find_name
from .runs import Runs as Runs

_PER_ROW = (
    *("outcome", "regressors", "rows", "unit", "period", "time"),
    *("cluster", "offset", "weights", "trials"),
    *("groups", "steps", "random", "initial"),
)
_COMPANIONS = ("static", "selection")

Role = Literal["value", "id", "factor", "time"]


class Provenance(NamedTuple):
    """What a reader tells of a file. It travels in the table's ``attrs``, under ``PROVENANCE``."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    labelled: tuple[tuple[str, tuple[Any, ...]], ...] = ()  # factors from value labels, with codes

    def codes(self, name: str) -> tuple[Any, ...]:
        """What the file stores for a column's levels; nothing unless those are value labels."""
        stored = dict(self.labelled)
        return stored.get(str(find_name(name, stored)), ())


PROVENANCE = "panelcube.provenance"


@dataclass(frozen=True)
class Request:
    """What a model asks of a table. Models with equal requests can share one ``Panel``."""

    formula: Formula
    outcome_kind: Literal["binary", "count", "real"]
    absorbs_intercept: bool = False
    with_static: bool = False
    spaced: bool = False  # whether distances in time matter
    selection: Formula | None = None
    unit: str | None = None
    time: str | None = None
    time_step: float | None = None
    date_order: DateOrder | None = None
    cluster: str | None = None
    offset: str | None = None
    weights: str | None = None
    weight_type: Literal["frequency", "sampling"] | None = None
    trials: str | None = None
    whole: bool = False  # whether the method reads the table itself, and has no formula

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is read."""
        named = (self.unit, self.time, self.cluster, self.offset, self.weights, self.trials)
        selection = self.selection.columns if self.selection else ()
        own = () if self.whole else self.formula.columns
        return tuple(dict.fromkeys([*own, *selection, *filter(None, named)]))

    @property
    def roles(self) -> dict[str, Role]:
        """The columns that a file's reader must find, and what each is for."""
        roles: dict[str, Role] = dict.fromkeys(self.columns, "value")
        for formula in filter(None, (self.formula, self.selection)):
            roles |= {variable.column: "factor" for variable in formula.declared_factors}
        named: dict[str | None, Role] = {self.time: "time", self.unit: "id", self.cluster: "id"}
        for term in self.formula.random:
            named[term.time] = "time"
            named |= dict.fromkeys(term.group, "id")
        return roles | {name: role for name, role in named.items() if name is not None}

    @property
    def selected_by(self) -> str:
        assert self.selection is not None
        return self.selection.outcome

    @property
    def censored(self) -> bool:
        """Whether the selection variable decides what is seen, rather than being a regressor."""
        return (
            self.selection is not None and Variable(self.selected_by) not in self.formula.variables
        )


class Origin(NamedTuple):
    """How a panel was made from its table, for partial effects and for predicting on new data."""

    coder: Coder
    values: Mapping[Variable, Values]
    outcome_labels: Labels
    step: Step | None
    random_coders: tuple[Coder | None, ...] = ()


class Whole(NamedTuple):
    """The table that a panel's ``rows`` point into, and the names of its id columns."""

    table: Table
    unit: str | None
    cluster: str | None


@dataclass(frozen=True)
class Panel:
    """Complete rows, sorted by unit and period. Arrays are C-ordered and its own."""

    outcome: Floats
    regressors: Floats  # (row, column)
    names: tuple[str, ...]
    rows: Ints  # positions in the table
    unit: Ints | None = None  # ascending codes
    period: Ints | None = None  # a unit's consecutive periods differ by one
    time: Ints | None = None  # equal where the table's times are equal, and in their order
    cluster: Ints | None = None
    offset: Floats | None = None
    weights: Floats | None = None
    sampling: bool = False
    """Whether ``weights`` are sampling weights, which average one, rather than frequencies."""
    trials: Floats | None = None
    terms: tuple[CodedTerm, ...] = ()  # the random ones
    groups: Ints | None = (
        None  # (row, term): codes of the levels, or of a state-space term's series
    )
    steps: Ints | None = None  # (row, term): the period in a state-space term
    random: Floats | None = None  # (row, effect): what each effect multiplies
    initial: Bools | None = None  # marks the rows of Heckman's initial equation
    intercept: bool = False  # whether the first column is one
    lag_column: int | None = None  # the column of lag(outcome)
    dynamic: bool = False  # whether any regressor involves an earlier outcome
    static: "Panel | None" = None
    """The model without lagged outcomes, on these rows and the initial ones as well."""
    selection: "Panel | None" = None
    """The selection equation, on these rows and any others that it can use."""
    origin: Origin | None = None
    whole: Whole | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def runs(self, split_at_gaps: bool = False) -> Runs:
        """Each unit's rows; with ``split_at_gaps``, each spell of consecutive periods."""
        return self._spells if split_at_gaps else self._units

    @cached_property
    def _units(self) -> Runs:
        return self._find_runs(split_at_gaps=False)

    @cached_property
    def _spells(self) -> Runs:
        return self._find_runs(split_at_gaps=True)

    def _find_runs(self, split_at_gaps: bool) -> Runs:
        assert self.unit is not None
        begins = np.ones(len(self.unit) + 1, dtype=np.bool_)
        begins[1:-1] = self.unit[1:] != self.unit[:-1]
        if split_at_gaps:
            assert self.period is not None
            begins[1:-1] |= self.period[1:] != self.period[:-1] + 1
        edges = np.flatnonzero(begins)
        return Runs(edges[:-1], edges[1:] - edges[:-1])

    def frequencies(self) -> Floats:
        """Each row's weight."""
        return np.ones(len(self.outcome)) if self.weights is None else self.weights

    def observations(self) -> Floats:
        """How many single outcomes each row stands for, by its weight and its trials."""
        return self.frequencies() if self.trials is None else self.frequencies() * self.trials

    def take(self, index: Ints | Bools, **changes: Any) -> "Panel":
        """The rows at ``index``, which must leave them sorted. ``changes`` replace fields.

        Companion panels are kept only if they are among the changes.
        """
        index = np.flatnonzero(index) if index.dtype == np.bool_ else index
        shared = self.time is self.period and not {"time", "period"} & {*changes}
        names = [n for n in _PER_ROW if n not in changes and getattr(self, n) is not None]
        names = [name for name in reversed(names) if not (shared and name == "time")]
        taken = threads.each_if_long(
            lambda name: getattr(self, name).take(index, 0), names, len(index)
        )
        changes |= dict(zip(names, taken, strict=True))
        if shared:
            changes["time"] = changes.get("period")
        cleared: dict[str, Any] = dict.fromkeys((*_COMPANIONS, "origin"))
        return replace(self, **cleared | changes)

    def companions(self) -> dict[str, "Panel"]:
        """The other panels that a method reads, by field."""
        return {name: other for name in _COMPANIONS if (other := getattr(self, name)) is not None}

    def positions_in(self, companion: "Panel") -> Ints:
        """Where these rows are in a panel that holds them all, and perhaps more."""
        span = int(companion._order().max()) + 1
        assert self.unit is not None and companion.unit is not None
        keys = companion.unit * span + companion._order()
        return np.searchsorted(keys, self.unit * span + self._order())

    def _order(self) -> Ints:
        return self.rows if self.period is None else self.period

    def without(self, names: Collection[str]) -> "Panel":
        """The same rows with some regressors left out."""
        if not names:
            return self
        kept = [j for j, name in enumerate(self.names) if name not in names]
        return replace(
            self,
            regressors=np.ascontiguousarray(self.regressors[:, kept]),
            names=tuple(self.names[j] for j in kept),
            intercept=self.intercept and 0 in kept,
            lag_column=kept.index(self.lag_column) if self.lag_column in kept else None,
        )

    def stacked(self, other: "Panel", **changes: Any) -> "Panel":
        """These rows and then ``other``'s, and so no longer sorted. ``changes`` replace fields."""
        for name in _PER_ROW:
            if name not in changes and (values := getattr(self, name)) is not None:
                changes[name] = np.concatenate([values, getattr(other, name)])
        return replace(self, **changes)

    def with_intercept(self) -> "Panel":
        regressors = np.column_stack([np.ones(len(self.outcome)), self.regressors])
        names, lag = (
            ("Intercept", *self.names),
            None if self.lag_column is None else self.lag_column + 1,
        )
        return replace(self, regressors=regressors, names=names, intercept=True, lag_column=lag)

    def with_regressors(self, names: tuple[str, ...], values: Floats) -> "Panel":
        """The same rows with more regressors, (row,) or (row, column), after the others."""
        regressors = np.column_stack([self.regressors, values])
        names = distinct(self.names + names)
        return replace(self, regressors=np.ascontiguousarray(regressors), names=names)
