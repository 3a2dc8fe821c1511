"""The regressors that ``correlated`` and ``initial`` add, when a unit's variables change.

They describe the unit's past, and stay as they were fitted. The exception is a trait of the unit
inside an interaction: the mean of x:female is the mean of x times female, and follows female. Were
it held still, the effect of female would depend on the origin of x.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats, Ints
from ..data.columns import Values
from ..data.formula import Variable
from ..data.panel import Panel
from ..data.runs import Runs
from ..fitted.design import Design
from ..fitted.rowwise import take_rows
from .panel_terms import summarize_history, varying_columns


class History:
    def __init__(self, design: Design, panel: Panel, correlated: str | None, added: Floats) -> None:
        """``added`` has the panel's rows, and begins with the columns of ``correlated``."""
        self._design = design
        self._panel = panel
        self._correlated = correlated
        self.added = added
        self._traits: list[Variable] = []
        if correlated is None:
            return
        self._columns = varying_columns(panel)
        runs = panel.runs()
        first = runs.spread(runs.first)
        for variable, values in design.values.items():
            columns = [j for _, own in design.terms_of(variable) for j in own]
            if np.isin(columns, self._columns).any() and (values == values[first]).all():
                self._traits.append(variable)

    def with_moves(self, variable: Variable, moves: Floats) -> Floats:
        """The design's moves in the fitted rows, followed by those of the added regressors."""
        added = np.zeros_like(self.added)
        if variable in self._traits:
            summaries = self._summarize(self._panel, moves)
            added[:, : summaries.shape[1]] = self._panel.runs().spread(summaries)
        return np.hstack([moves, added])

    def of_new_rows(self, unit: Ints, values: Mapping[Variable, Values]) -> Floats:
        """``unit`` numbers the fitted units, and is -1 for any other, whose row is NaN."""
        runs = self._panel.runs()
        first = runs.first[unit]
        added = self.added[first]
        changed = np.zeros(len(unit), dtype=np.bool_)
        for trait in self._traits:
            changed |= np.asarray(values[trait]) != np.asarray(self._design.values[trait])[first]
        if len(rows := np.flatnonzero(changed & (unit >= 0))):
            # Each such row gets a copy of its unit's fitted rows, with its own traits in them.
            copies = Runs(first[rows], runs.length[unit[rows]])
            owner = copies.spread(rows)
            past = take_rows(self._design.values, copies.rows())
            past |= {trait: values[trait][owner] for trait in self._traits}
            panel = self._panel.take(copies.rows(), unit=owner)
            summaries = self._summarize(panel, self._design.matrix(past, len(owner)))
            added[rows, : summaries.shape[1]] = summaries
        added[unit < 0] = np.nan
        return added

    def _summarize(self, panel: Panel, matrix: Floats) -> Floats:
        assert self._correlated is not None
        return summarize_history(panel, matrix[:, self._columns], self._correlated)
