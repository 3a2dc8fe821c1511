"""How a design moves when one variable does, through every term that it enters."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..data.formula import Term, Variable
from ..data.panel import Panel
from ..errors import InputError
from .derivatives import differentiate, jumps
from .design import Design

_ROUNDING = 1e-13


class Derivative(NamedTuple):
    name: str
    slopes: Floats  # of the design's columns in the variable
    kind: str = "derivative"

    def transformed(self, change: Callable[[Floats], Floats]) -> "Derivative":
        return Derivative(self.name, change(self.slopes))


class Change(NamedTuple):
    """Both matrices are differences from the observed design."""

    name: str
    after: Floats  # with the variable set to 1, or to a level
    before: Floats
    kind: str = "change"

    def transformed(self, change: Callable[[Floats], Floats]) -> "Change":
        return Change(self.name, change(self.after), change(self.before))


class Undefined(NamedTuple):
    name: str
    reason: str


Contrast = Derivative | Change


def contrasts(design: Design, panel: Panel) -> Iterator[tuple[Variable, Contrast | Undefined]]:
    """A change for each dummy and each level of a factor, and a derivative for the rest."""
    seen = set()  # I(a > b) is a dummy of both its variables
    for variable in design.values:
        try:
            for contrast in _contrasts_of(variable, design, panel):
                if contrast.name not in seen:
                    seen.add(contrast.name)
                    yield variable, contrast
        except InputError as error:
            reason = f"its terms do not exist at other values. {str(error).rstrip('.')}"
            yield variable, Undefined(str(variable), reason)


def _contrasts_of(
    variable: Variable, design: Design, panel: Panel
) -> Iterator[Contrast | Undefined]:
    values = design.values[variable]
    move = partial(_move, design, variable)
    is_count = variable.column == design.formula.outcome and panel.outcome.max() > 1
    if isinstance(values, pd.Categorical) or variable in design.formula.declared_factors:
        base, names = _name_levels(variable, design, panel)
        before = move(base)
        for level, name in names.items():
            yield _change(name, move(level), before)
    elif np.isin(values, (0, 1)).all() and not is_count:
        yield _change(str(variable), move(1.0), move(0.0))
    elif _enters_as_dummies(variable, design):
        for term, columns in design.terms_of(variable):
            if columns and columns[0] < design.regressors.stop:
                yield from _dummy_changes(term, columns, design, panel)
    elif jumps(design, variable):
        reason = "the formula is not smooth in it; make any dummy a column of the data"
        yield Undefined(str(variable), reason)
    elif np.isnan(slopes := differentiate(design, variable)).any():
        row = panel.rows[np.isnan(slopes).any(axis=1)].min() + 1
        reason = f"the formula is not smooth in it, having no finite slope in row {row}"
        yield Undefined(str(variable), reason)
    else:
        yield Derivative(str(variable), slopes)


def _move(design: Design, variable: Variable, level: Any) -> Floats:
    values = design.values[variable].copy()
    values[:] = level
    move = design.with_variable(variable, values) - design.observed
    move[np.abs(move) <= _ROUNDING * np.abs(design.observed)] = 0.0
    return move


def _change(name: str, after: Floats, before: Floats) -> Change | Undefined:
    if np.isfinite(after).all() and np.isfinite(before).all():
        return Change(name, after, before)
    return Undefined(name, "a term is not finite in some rows when it changes")


def _name_levels(variable: Variable, design: Design, panel: Panel) -> tuple[Any, dict[Any, str]]:
    """The base level, and the others under their parameters' names where they have any."""
    factor = pd.Categorical(design.values[variable]).remove_unused_categories()
    levels = list(factor.categories)
    examples = np.unique(factor.codes, return_index=True)[1]
    own = [pair for pair in design.origin.coder.term_columns() if pair[0].variables == (variable,)]
    for term, columns in own:
        coding = design.observed[examples][:, columns]
        if (term.plain or variable in term.declared) and _is_treatment_coding(coding):
            marked = zip(coding.argmax(axis=0), columns, strict=True)
            base = levels[coding.any(axis=1).argmin()]
            return base, {levels[place]: panel.names[j] for place, j in marked}
    prefix = own[0][0].name if own else str(variable)
    return levels[0], {level: f"{prefix}[T.{level}]" for level in levels[1:]}


def _is_treatment_coding(coding: Floats) -> bool:
    """Whether every level but one has a dummy of its own. The matrix is (level, column)."""
    levels, columns = coding.shape
    return (
        columns == levels - 1 > 0
        and bool(np.isin(coding, (0, 1)).all())
        and np.array_equal(coding.T @ coding, np.eye(columns))
    )


def _enters_as_dummies(variable: Variable, design: Design) -> bool:
    """Whether a variable enters only as dummies made from it, as in I(age > 30)."""
    fixed = {term.name for term in design.formula.terms}
    return variable != design.offset_variable and all(
        variable in term.irregular
        and term.name in fixed
        and len(term.source.factors) == 1
        and np.isin(design.observed[:, columns], (0, 1)).all()
        for term, columns in design.terms_of(variable)
    )


def _dummy_changes(term: Term, own: list[int], design: Design, panel: Panel) -> Iterator[Change]:
    """From the level without a dummy, or else from the first. A random slope on it moves too."""
    columns = [j for other, some in design.terms if other.name == term.name for j in some]
    dummies = design.observed[:, own]

    def like(row: Ints | np.intp) -> Floats:
        move = np.zeros_like(design.observed)
        move[:, columns] = design.observed[row, columns] - design.observed[:, columns]
        return move

    if len(own) == 1 and np.ptp(dummies) == 0:  # no row shows the other level
        after, before = np.zeros((2, *design.observed.shape))
        after[:, columns] = 1.0 - dummies
        before[:, columns] = -dummies
        yield Change(panel.names[own[0]], after, before)
        return
    unmarked = ~dummies.any(axis=1)
    before = like(unmarked.argmax() if unmarked.any() else dummies[:, 0].argmax())
    for j in own if unmarked.any() else own[1:]:
        yield Change(panel.names[j], like(design.observed[:, j].argmax()), before)
