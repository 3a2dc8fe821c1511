"""Design matrices: directly for products of numeric columns, through formulaic for the rest."""

import warnings
from collections.abc import Mapping

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..arrays import Floats, Ints
from ..errors import InputError
from .columns import Values
from .formula import Formula, Variable


def build_matrix(
    formula: Formula, values: Mapping[Variable, Values], rows: Ints, absorbs_intercept: bool
) -> tuple[Floats, tuple[str, ...]]:
    """The regressors and their names, from complete ``values`` that belong to table ``rows``.

    With ``absorbs_intercept``, factors are coded as if beside an intercept, which is left out.
    """
    numeric = all(isinstance(value, np.ndarray) for value in values.values())
    if numeric and all(term.plain for term in formula.terms):
        matrix, names = _multiply(formula, values, len(rows), formula.intercept)
        has_intercept = formula.intercept
    else:
        has_intercept = formula.intercept or absorbs_intercept
        matrix, names = _through_formulaic(formula, values, has_intercept)
    if absorbs_intercept and has_intercept:
        matrix, names = matrix[:, 1:], names[1:]
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"The regressor '{names[column]}' is {matrix[row, column]} in row {rows[row] + 1}."
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two regressors would both be named '{twice}'. Rename the column.")
    return np.require(matrix, np.float64, ["C", "W", "E"]), names


def _multiply(
    formula: Formula, values: Mapping[Variable, Floats], size: int, intercept: bool
) -> tuple[Floats, tuple[str, ...]]:
    names = ("Intercept",) * intercept + tuple(term.name for term in formula.terms)
    matrix = np.empty((size, len(names)))
    matrix[:, :intercept] = 1.0
    for j, term in enumerate(formula.terms, start=intercept):
        matrix[:, j] = values[term.variables[0]]
        for variable in term.variables[1:]:
            with np.errstate(all="ignore"):
                matrix[:, j] *= values[variable]
    return matrix, names


def _through_formulaic(
    formula: Formula, values: Mapping[Variable, Values], intercept: bool
) -> tuple[Floats, tuple[str, ...]]:
    series = {variable: _as_series(variable, value) for variable, value in values.items()}
    # Formulaic hands lag() the unlagged column, so a column that is only lagged needs a stand-in.
    frame = pd.DataFrame({variable.column: column for variable, column in series.items()})
    for variable, column in series.items():
        if variable.lag == 0:
            frame[variable.column] = column
    context = {
        "lag": lambda column, k=1: series[Variable(column.name, k)],
        "factor": TRANSFORMS["C"],
        "sqrt": np.sqrt,
        "abs": np.abs,
    }
    terms = [*formulaic.Formula("1" if intercept else "0"), *(t.source for t in formula.terms)]
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            matrix = formulaic.SimpleFormula(terms, _ordering="none").get_model_matrix(
                frame, context=context, output="numpy", na_action="ignore"
            )
        return np.asarray(matrix, dtype=np.float64), tuple(matrix.model_spec.column_names)
    except Exception as error:  # a term is the user's code, and may raise anything
        raise InputError(f"Cannot build the regressors: {error}") from None


def _as_series(variable: Variable, values: Values) -> pd.Series:
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
    return pd.Series(values, name=variable.column)
