"""Terms as functions of one row. What they take from whole columns is remembered from the fit."""

import ast
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS

from ..arrays import Floats, Ints
from ..data.columns import Values
from ..data.formula import Variable
from ..data.matrix import Coder, scope
from ..data.terms import parse_factor
from ..errors import InputError

_MOST_PROBES = 12
_SEQUENCES = (np.ndarray, pd.Series, pd.Index, pd.Categorical, list, tuple)


def rowwise(coder: Coder, values: Mapping[Variable, Values], fitted: Floats) -> Coder:
    """A coder in which x.min() and its like keep the values that gave the matrix ``fitted``.

    Raises ``InputError`` for a term that still reads other rows, as x.rank() does.
    """
    terms = coder.formula.terms
    if all(term.plain for term in terms):
        return coder
    summaries = _Summaries(values, len(fitted))
    sources = [
        FormulaicTerm(map(summaries.remember, term.source.factors))
        if term.irregular
        else term.source
        for term in terms
    ]
    if summaries.constants:
        coder = coder.recoded(sources, summaries.constants, values)
    _check_rows(coder, values, fitted)
    return coder


def take_rows(values: Mapping[Variable, Values], rows: Ints) -> dict[Variable, Values]:
    return {variable: column[rows] for variable, column in values.items()}


class _Summaries(ast.NodeTransformer):
    """Replaces each part of a factor that has no entry for each row by the name of its value."""

    def __init__(self, values: Mapping[Variable, Values], size: int) -> None:
        self._columns, self._functions = scope(values)
        self._size = size
        self._named: dict[str, Any] = {}  # the columns, as the factor at hand names them
        self._factors: dict[str, Any] = {}
        self.constants: dict[str, Any] = {}

    def remember(self, factor: Any) -> Any:
        """A factor that several terms share stays one, since their coding depends on that."""
        if factor.eval_method is not Factor.EvalMethod.PYTHON:
            return factor
        if factor.expr not in self._factors:
            tree, aliases = parse_factor(factor.expr)
            self._named = {str(name): column for name, column in self._columns.items()}
            self._named |= {alias: self._columns.get(name) for alias, name in aliases.items()}
            code = ast.unparse(self.generic_visit(tree))
            for alias, name in aliases.items():
                code = code.replace(alias, f"`{name}`")
            self._factors[factor.expr] = Factor(code, eval_method="python")
        return self._factors[factor.expr]

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda):  # its names are not columns
            return node
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript) and self._reads_data(node):
            value = self._evaluate(node)
            if np.isscalar(value) or (isinstance(value, _SEQUENCES) and not self._per_row(value)):
                name = f"__fitted_{len(self.constants)}_"
                self.constants[name] = value
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)

    def _reads_data(self, node: ast.expr) -> bool:
        return any(isinstance(part, ast.Name) and part.id in self._named for part in ast.walk(node))

    def _per_row(self, value: Any) -> bool:
        return self._size in np.shape(np.asarray(value, dtype=object))

    def _evaluate(self, node: ast.expr) -> Any:
        """The fit has run the same code. None if this part cannot stand by itself."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return eval(ast.unparse(node), {**TRANSFORMS, **self._functions, **self._named})
        except Exception:  # a term is the user's code, and may raise anything
            return None


def _check_rows(coder: Coder, values: Mapping[Variable, Values], fitted: Floats) -> None:
    """Code half of the rows backwards, and each column's extreme rows all by themselves."""
    terms = sorted(coder.term_columns(), key=lambda pair: not pair[0].irregular)
    computed = [(term, columns) for term, columns in terms if columns and not term.plain]
    extremes = [
        int(pick(fitted[:, columns[-1]]))
        for _, columns in computed
        for pick in (np.argmax, np.argmin)
    ]
    alone = [np.array([row]) for row in list(dict.fromkeys(extremes))[:_MOST_PROBES]]
    rounding = 1e-12 * np.abs(fitted).max(axis=0)
    for rows in (np.arange(len(fitted))[::-2], *alone):
        try:
            again = coder.matrix(take_rows(values, rows), len(rows))
        except InputError:
            raise _reads_other_rows(computed[0][0].name) from None
        differs = ~np.isclose(again, fitted[rows], rtol=1e-9, atol=rounding).all(axis=0)
        if differs.any():
            raise _reads_other_rows(coder.names[differs.argmax()])


def _reads_other_rows(term: str) -> InputError:
    return InputError(
        f"The term '{term}' depends on other rows than its own, so it cannot be evaluated at new "
        "values. Add it to the data as a column."
    )
