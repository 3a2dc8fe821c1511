"""How the regressors move when one variable does, through every term that it enters."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..data.formula import Variable
from ..data.panel import Origin, Panel
from ..errors import DataWarning
from .new_data import check_rowwise

_STEP = 1e-5


class Derivative(NamedTuple):
    name: str
    regressors: Floats  # their derivative in the variable
    kind: str = "derivative"

    def moved(self) -> Floats:
        return self.regressors

    def of_rows(self, rows: Ints) -> "Derivative":
        return Derivative(self.name, self.regressors[rows])


class Change(NamedTuple):
    name: str
    after: Floats  # the regressors with the variable set to 1, or to a level
    before: Floats
    kind: str = "change"

    def moved(self) -> Floats:
        return self.after - self.before

    def of_rows(self, rows: Ints) -> "Change":
        return Change(self.name, self.after[rows], self.before[rows])


def identified_contrasts(panel: Panel, estimated: Bools) -> Iterator[Derivative | Change | str]:
    """Matrices hold the regressors and then any random design; ``estimated`` marks their columns.

    A variable whose effect does not exist gives just its name, and a warning says why.
    """
    check_rowwise(panel)
    for contrast in _contrasts(panel):
        moved = contrast.moved()
        moves = (moved != 0).any(axis=0)
        if not np.isfinite(moved).all():
            why = "the formula is not smooth in it; make any dummy a column of the data"
        elif not moves[estimated].any():  # the fit has warned that all its terms were dropped
            continue
        elif moves[~estimated].any():
            why = "one of its terms was dropped from the fit"
        else:
            yield contrast
            continue
        warnings.warn(f"'{contrast.name}' has no partial effect: {why}.", DataWarning, stacklevel=5)
        yield contrast.name


def _contrasts(panel: Panel) -> Iterator[Derivative | Change]:
    """A change for each dummy and each level of a factor, and a derivative for the rest."""
    origin = panel.origin
    assert origin is not None
    formula, size = origin.coder.formula, len(panel.outcome)
    for variable, values in origin.values.items():
        if isinstance(values, pd.Categorical) or variable in formula.declared_factors:
            levels = list(pd.Categorical(values).categories)
            base, names = _name_levels(variable, levels, panel)
            before = _matrix(origin, size, variable, _constant(values, base))
            for level, name in names.items():
                yield Change(
                    name, _matrix(origin, size, variable, _constant(values, level)), before
                )
        elif ((values == 0) | (values == 1)).all() and not _counts(variable, panel):
            after, before = (_matrix(origin, size, variable, np.full(size, v)) for v in (1.0, 0.0))
            yield Change(str(variable), after, before)
        elif steps := _step_columns(variable, panel):
            yield from _column_changes(panel, steps)
        else:
            wide, narrow = (
                _derivative(origin, size, variable, step) for step in (_STEP, _STEP / 2)
            )
            jumps = any(variable in term.stepped for term in formula.terms)
            smooth = np.allclose(wide, narrow, rtol=1e-3, atol=1e-3 * np.abs(wide).mean(axis=0))
            yield Derivative(str(variable), wide if smooth and not jumps else wide * np.nan)


def _counts(variable: Variable, panel: Panel) -> bool:
    assert panel.origin is not None
    return variable.column == panel.origin.coder.formula.outcome and panel.outcome.max() > 1


def _matrix(origin: Origin, size: int, variable: Variable, values: Any) -> Floats:
    return origin.matrix({**origin.values, variable: values}, size)


def _constant(like: Any, level: Any) -> Any:
    values = like.copy()
    values[:] = level
    return values


def _name_levels(variable: Variable, levels: list[Any], panel: Panel) -> tuple[Any, dict[Any, str]]:
    """The base level, and the others under their parameters' names where they have any."""
    assert panel.origin is not None
    own = [term.name for term in panel.origin.coder.formula.terms if term.variables == (variable,)]
    prefix = own[0] if own else str(variable)
    names = {level: f"{prefix}[T.{level}]" for level in levels}
    base = next((level for level in levels if names[level] not in panel.names), levels[0])
    del names[base]
    return base, names


def _derivative(origin: Origin, size: int, variable: Variable, share: float) -> Floats:
    """Central differences, in steps that keep a positive variable positive for its logarithm."""
    values = origin.values[variable]
    spread = values.std() or 1.0
    step = share * (np.minimum(values, spread) if values.min() > 0 else spread)
    # Splines are not defined beyond the range of the data.
    up, down = np.minimum(values + step, values.max()), np.maximum(values - step, values.min())
    up = np.where(up > down, up, down + step)
    difference = _matrix(origin, size, variable, up) - _matrix(origin, size, variable, down)
    return np.asarray(difference / (up - down)[:, None])


def _step_columns(variable: Variable, panel: Panel) -> list[int]:
    """The columns of a variable that enters only as dummies made from it, as in I(age > 30)."""
    assert panel.origin is not None
    terms = [term for term in panel.origin.coder.formula.terms if variable in term.variables]
    if not terms or any(term.plain or len(term.source.factors) > 1 for term in terms):
        return []
    pattern = "|".join(rf"{re.escape(term.name)}(\[.*\])?" for term in terms)
    found = [j for j, name in enumerate(panel.names) if re.fullmatch(pattern, name)]
    return found if np.isin(panel.regressors[:, found], (0, 1)).all() else []


def _column_changes(panel: Panel, columns: list[int]) -> Iterator[Change]:
    assert panel.origin is not None
    for j in columns:
        term = panel.names[j].partition("[T.")[0]
        before = panel.origin.matrix(panel.origin.values, len(panel.outcome))
        before[:, [k for k in columns if panel.names[k].partition("[T.")[0] == term]] = 0.0
        after = before.copy()
        after[:, j] = 1.0
        yield Change(panel.names[j], after, before)
