"""Regressors that relate a unit's effect to its history: section 1.2.2 of Valentini's thesis."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..errors import InputError
from ..roles import distinct


def add_panel_terms(panel: Panel, correlated: str | None, initial: str | None) -> Panel:
    """The panel with its added regressors, and for Heckman's model its initial rows after it."""
    if correlated is None and initial is None:
        return panel
    runs = panel.runs()
    names, values = _history(panel, correlated)
    if initial == "wooldridge":
        assert panel.lag_column is not None
        names = (*names, panel.names[panel.lag_column].replace("lag(", "initial(", 1))
        values = np.column_stack([values, panel.regressors[runs.first, panel.lag_column]])
    extended = panel.with_regressors(names, runs.spread(values))
    return _with_initial_rows(extended, names, values) if initial == "heckman" else extended


def _history(panel: Panel, correlated: str | None) -> tuple[tuple[str, ...], Floats]:
    """Each unit's means, or its values in every period, of the regressors that vary within it."""
    runs = panel.runs()
    if correlated is None:
        return (), np.empty((len(runs.first), 0))
    chosen = varying_columns(panel)
    names = [panel.names[j] for j in chosen]
    if correlated == "mundlak":
        labels = tuple(f"mean({name})" for name in names)
    else:
        assert panel.time is not None
        periods = len(np.unique(panel.time))
        if (runs.length != periods).any():
            raise InputError(
                "correlated='chamberlain' needs every unit in every period. With an unbalanced "
                "panel, use 'mundlak'."
            )
        labels = tuple(f"period{t + 1}({name})" for t in range(periods) for name in names)
    return labels, summarize_history(panel, panel.regressors[:, chosen], correlated)


def varying_columns(panel: Panel) -> list[int]:
    """The regressors that vary within a unit, the lagged outcome aside."""
    runs = panel.runs()
    varies = (panel.regressors != runs.spread(panel.regressors[runs.first])).any(axis=0)
    return [int(j) for j in np.flatnonzero(varies) if j != panel.lag_column]


def summarize_history(panel: Panel, regressors: Floats, correlated: str) -> Floats:
    """From some columns for the panel's rows, a row for each unit."""
    runs = panel.runs()
    if correlated == "chamberlain":
        return regressors.reshape(len(runs.first), -1)
    weights = panel.observations()[:, None]
    return runs.sum(regressors * weights) / runs.sum(weights)


def _with_initial_rows(panel: Panel, names: tuple[str, ...], history: Floats) -> Panel:
    """Each row that begins a spell joins the likelihood, with coefficients of its own."""
    static = panel.static
    assert static is not None and static.unit is not None and panel.unit is not None
    units = panel.unit[panel.runs().first]
    begins = np.isin(static.unit, units)
    begins[panel.positions_in(static)] = False
    if not begins.any():
        raise InputError("initial='heckman' needs the regressors in the initial period as well.")
    first = static.take(begins)
    assert first.unit is not None
    first = first.with_regressors(names, history[np.searchsorted(units, first.unit)])
    size, own = len(panel.outcome), len(panel.names)
    regressors = np.zeros((size + len(first.outcome), own + len(first.names)))
    regressors[:size, :own], regressors[size:, own:] = panel.regressors, first.regressors
    labels = distinct([*panel.names, *(f"initial({name})" for name in first.names)])
    joined = panel.stacked(first, regressors=regressors, names=labels, intercept=False)
    return replace(joined, initial=np.arange(len(regressors)) >= size)
