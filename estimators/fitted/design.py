"""Everything that a fit computes from its variables, for the fitted rows or for any others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm

from ..arrays import Bools, Floats
from ..data.columns import Values
from ..data.formula import Formula, Term, Variable
from ..data.matrix import Coder, build_matrix
from ..data.panel import Panel
from ..data.terms import read_term
from .rowwise import rowwise


class Margin(NamedTuple):
    """A main effect that the formula leaves out, as x:female does that of female.

    If the effects absorb it, the fit is the same with it, and has no say on what changes it.
    """

    name: str
    variables: tuple[Variable, ...]
    columns: slice


@dataclass(frozen=True)
class _Itself:
    """One column: a variable's values, or the codes of its levels."""

    variable: Variable
    levels: pd.Index | None = None

    def matrix(self, values: Mapping[Variable, Values], size: int) -> Floats:
        column = values[self.variable]
        if self.levels is not None:
            column = self.levels.get_indexer(pd.Index(column))
        return np.asarray(column, dtype=np.float64).reshape(size, 1)


class Design:
    """Its columns are the regressors, the random design, the offset and the margins, in turn."""

    def __init__(self, panel: Panel, offset: str | None) -> None:
        assert panel.origin is not None
        self.origin = origin = panel.origin
        self.formula = origin.coder.formula
        self.values = origin.values
        self.size = len(panel.outcome)
        self._parts: list[Coder | _Itself | None] = []  # None is a column of ones
        self._fitted: list[Floats] = []
        self.terms: list[tuple[Term, list[int]]] = []
        """The fixed terms and the random slopes, each with its columns."""

        self.regressors = self._add_terms(origin.coder, panel.regressors)
        for coder in origin.random_coders:
            if coder is None:
                self._add(None, np.ones((self.size, 1)))
            else:
                self._add_terms(coder, coder.matrix(self.values, self.size))
        self.random = slice(self.regressors.stop, self._width)

        self.offset_variable = next((v for v in self.values if v == (offset, 0)), None)
        """The offset, if terms read it too. Otherwise nothing moves it, and it has no column."""
        if self.offset_variable is not None:
            self._add_variable(self.offset_variable)
        self.offset = slice(self.random.stop, self._width)

        self.margins = list(self._add_margins())
        self.observed = np.hstack(self._fitted) if len(self._fitted) > 1 else self._fitted[0]
        self._fitted.clear()

    def matrix(self, values: Mapping[Variable, Values], size: int) -> Floats:
        return np.hstack(
            [
                np.ones((size, 1)) if part is None else part.matrix(values, size)
                for part in self._parts
            ]
        )

    def with_variable(self, variable: Variable, values: Values) -> Floats:
        """The fitted rows' matrix with one variable set to other values."""
        return self.matrix({**self.values, variable: values}, self.size)

    def terms_of(self, variable: Variable) -> list[tuple[Term, list[int]]]:
        return [(term, columns) for term, columns in self.terms if variable in term.variables]

    @property
    def dynamic_columns(self) -> Bools:
        """Which regressors involve an earlier outcome."""
        dynamic = np.zeros(self.regressors.stop, dtype=np.bool_)
        for term, columns in self.origin.coder.term_columns():
            dynamic[columns] = term in self.formula.dynamic_terms
        return dynamic

    @property
    def _width(self) -> int:
        return sum(part.shape[1] for part in self._fitted)

    def _add(self, part: Coder | _Itself | None, fitted: Floats) -> slice:
        start = self._width
        self._parts.append(part)
        self._fitted.append(fitted)
        return slice(start, self._width)

    def _add_terms(self, coder: Coder, fitted: Floats) -> slice:
        added = self._add(rowwise(coder, self.values, fitted), fitted)
        for term, columns in coder.term_columns():
            self.terms.append((term, [added.start + j for j in columns]))
        return added

    def _add_variable(self, variable: Variable) -> slice:
        column = self.values[variable]
        part = _Itself(variable, column.categories if isinstance(column, pd.Categorical) else None)
        return self._add(part, part.matrix(self.values, self.size))

    def _add_margins(self) -> Iterator[Margin]:
        """Each variable, and each factor of an interaction, that is not a term by itself."""
        terms = self.formula.terms
        alone = [term for term in terms if len(term.source.factors) == 1]
        present = {term.variables[0] for term in alone if term.plain}
        for variable in self.values:
            if variable not in present:
                yield Margin(str(variable), (variable,), self._add_variable(variable))
        names = {term.name for term in alone}
        factors = {factor.expr: factor for term in terms for factor in term.source.factors}
        for name, factor in factors.items():
            if name in names or factor.eval_method is Factor.EvalMethod.LITERAL:
                continue
            term = read_term(FormulaicTerm([factor]))
            if term.plain and isinstance(self.values[term.variables[0]], np.ndarray):
                continue
            formula = Formula(self.formula.outcome, False, (term,), term.declared)
            fitted, coder = build_matrix(formula, self.values, self.size, absorbs_intercept=False)
            yield Margin(
                name, term.variables, self._add(rowwise(coder, self.values, fitted), fitted)
            )
