"""Design matrices: directly for products of numeric columns, through formulaic for the rest."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS

from ..arrays import ALL, Floats, Ints, batches
from ..errors import InputError
from ..numerics import threads
from .columns import Values
from .formula import Formula, Term, Variable
from .limits import MOST_COLUMNS, check_design_size
from .rows import Gathered


@dataclass(frozen=True)
class Coder:
    """Turns values into regressors again, with the factor levels and transforms of a fit."""

    formula: Formula
    names: tuple[str, ...]
    absorbs_intercept: bool
    spec: Any = None  # formulaic's record of the coding; None for plain products
    constants: Mapping[str, Any] = field(default_factory=dict)  # that the spec's factors name

    def idle_terms(self) -> list[str]:
        """The terms that gave no column, as a factor with a single level does."""
        columns = {} if self.spec is None else self.spec.term_indices
        return [str(term) for term, indices in columns.items() if not indices]

    def term_columns(self) -> list[tuple[Term, list[int]]]:
        """Each term with the columns that it gave."""
        terms = self.formula.terms
        if self.spec is None:
            return [(term, [j]) for j, term in enumerate(terms, len(self.names) - len(terms))]
        every = list(self.spec.term_indices.values())
        return [
            (term, [j - self.absorbs_intercept for j in columns])
            for term, columns in zip(terms, every[len(every) - len(terms) :], strict=True)
        ]

    def recoded(
        self, sources: list[Any], constants: Mapping[str, Any], values: Mapping[Variable, Values]
    ) -> "Coder":
        """The same columns from other terms of formulaic's, which may name ``constants``."""
        recipe = _recipe(sources, self.formula.intercept or self.absorbs_intercept)
        spec = _through_formulaic(recipe, values, constants)[1]
        return Coder(self.formula, self.names, self.absorbs_intercept, spec, constants)

    def matrix(self, values: Mapping[Variable, Values], size: int) -> Floats:
        if self.spec is None:
            matrix = _multiply(self.formula, values, size, len(self.names))
            assert matrix is not None
            return matrix
        return _through_formulaic(self.spec, values, self.constants)[0][:, self.absorbs_intercept :]

    def keep(self, values: Mapping[Variable, Values], matrix: Floats) -> dict[Variable, Values]:
        """The values that gave ``matrix``. Those that are its columns take no memory again."""
        terms = self.formula.terms if self.spec is None else ()
        own = {
            term.variables[0]: matrix[:, j]
            for j, term in enumerate(terms, start=len(self.names) - len(terms))
            if len(term.variables) == 1 and term.variables[0] not in self.formula.declared_factors
        }
        return {
            variable: own[variable] if variable in own else values[variable] for variable in values
        }


def build_matrix(
    formula: Formula,
    values: Mapping[Variable, Values],
    size: int,
    absorbs_intercept: bool,
    random: bool = False,
) -> tuple[Floats, Coder]:
    """The regressors for ``size`` complete rows, and how they were coded.

    With ``absorbs_intercept``, factors are coded as if beside an intercept, which is left out.
    """
    intercept = ("Intercept",) * (formula.intercept and not absorbs_intercept)
    names = intercept + tuple(term.name for term in formula.terms)
    matrix, spec = None, None
    if all(term.plain for term in formula.terms):
        check_design_size(dict.fromkeys(names, 1), size, random)
        matrix = _multiply(formula, values, size, len(names))
    if matrix is None:
        values = dict(values)
        check_design_size(dict.fromkeys(intercept, 1) | _widths(formula, values), size, random)
        sources = [term.source for term in formula.terms]
        recipe = _recipe(sources, formula.intercept or absorbs_intercept)
        matrix, spec = _through_formulaic(recipe, values, {})
        matrix, names = matrix[:, absorbs_intercept:], tuple(spec.column_names[absorbs_intercept:])
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two regressors would both be named '{twice}'. Rename the column.")
    coder = Coder(formula, names, absorbs_intercept, spec)
    return np.require(matrix, np.float64, ["C", "W", "E"]), coder


def check_finite(matrix: Floats, names: tuple[str, ...], rows: Ints) -> None:
    """``rows`` are the matrix's positions in the table."""
    if not all(threads.each(lambda part: np.isfinite(matrix[part]).all(), batches(len(matrix)))):
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"The regressor '{names[column]}' is {matrix[row, column]} in row {rows[row] + 1}."
        )


def _widths(formula: Formula, values: Mapping[Variable, Values]) -> dict[str, int]:
    """The fewest columns that each term can give."""
    levels = {
        variable: len(pd.unique(column))
        for variable, column in values.items()
        if isinstance(column, pd.Categorical) or variable in formula.declared_factors
    }
    widths = {}
    for term in formula.terms:
        counts = [
            levels.get(variable, 1)
            for variable in term.coded
            if variable in term.declared or isinstance(values[variable], pd.Categorical)
        ]
        counts += (_count_levels(factor, values) for factor in term.computed)
        # An interaction spans all its cells, by itself or together with the terms within it.
        cells = math.prod(counts) - 1
        contrasts = math.prod(max(count - 1, 1) for count in counts)
        widths[term.name] = term.width * (cells if cells > MOST_COLUMNS else contrasts)
    return widths


def _count_levels(factor: Any, values: Mapping[Variable, Values]) -> int:
    """Of a factor such as C(round(x)), without making its columns."""
    counts = [1]

    def count(codes: Any, *contrasts: Any, **options: Any) -> Floats:
        counts.append(len(pd.unique(np.ravel(codes))))
        return np.zeros(len(codes))

    with suppress(InputError):  # the real evaluation will say what is wrong
        recipe = _recipe([FormulaicTerm([factor])], intercept=False)
        _through_formulaic(recipe, values, {"C": count, "factor": count})
    return counts[-1]


def _multiply(
    formula: Formula, values: Mapping[Variable, Values], size: int, columns: int
) -> Floats | None:
    """None if a variable is a factor."""
    matrix = np.empty((size, columns))
    intercept = columns - len(formula.terms)

    def fill(rows: slice) -> bool:
        part = matrix[rows]
        part[:, :intercept] = 1.0
        for j, term in enumerate(formula.terms, start=intercept):
            for k, variable in enumerate(term.variables):
                column = _part(values, variable, rows)
                if not isinstance(column, np.ndarray):
                    return False
                if k == 0:
                    part[:, j] = column
                else:
                    with np.errstate(all="ignore"):
                        part[:, j] *= column
        return True

    first, *others = batches(size) or [ALL]
    return matrix if fill(first) and all(threads.each(fill, others)) else None


def _part(values: Mapping[Variable, Values], variable: Variable, rows: slice) -> Values:
    return values.part(variable, rows) if isinstance(values, Gathered) else values[variable][rows]


def _factor(values: Any, *contrasts: Any, **options: Any) -> Any:
    if pd.isna(values).any():  # formulaic would code those rows as the base level
        raise ValueError("the factor is not a number in some rows")
    return TRANSFORMS["C"](values, *contrasts, **options)


def _recipe(sources: list[Any], intercept: bool) -> Any:
    constant = formulaic.Formula("1" if intercept else "0")
    return formulaic.SimpleFormula([*constant, *sources], _ordering="none")


def scope(values: Mapping[Variable, Values]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns that a factor can name, and the functions beyond formulaic's own."""
    series = {
        variable: pd.Series(value, name=variable.column) for variable, value in values.items()
    }
    # Formulaic hands lag() the unlagged column, so a column that is only lagged needs a stand-in.
    frame = pd.DataFrame({variable.column: column for variable, column in series.items()})
    for variable, column in series.items():
        if variable.lag == 0:
            frame[variable.column] = column
    functions = {
        "lag": lambda column, k=1: series[Variable(column.name, k)],
        "C": _factor,
        "factor": _factor,
        "sqrt": np.sqrt,
        "abs": np.abs,
    }
    return frame, functions


def _through_formulaic(
    recipe: Any, values: Mapping[Variable, Values], names: Mapping[str, Any]
) -> tuple[Floats, Any]:
    """``recipe`` is a formula of formulaic's, or the spec that an earlier call returned."""
    frame, functions = scope(values)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            matrix = recipe.get_model_matrix(
                frame, context={**functions, **names}, output="numpy", na_action="ignore"
            )
        return np.asarray(matrix, dtype=np.float64), matrix.model_spec
    except Exception as error:  # a term is the user's code, and may raise anything
        reason = str(error).partition(". They are being")[0]
        raise InputError(f"Cannot build the regressors: {reason}") from None
