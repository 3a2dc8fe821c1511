"""A fit as a comparison sees it: the rows of its likelihood, and the model for their mean."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..conditional import statistics
from ..data.columns import Values
from ..data.panel import Panel
from ..data.spells import find_spells
from ..estimate import Estimate
from ..fixed.effects import informative_rows
from ..method import Method, Structure
from ..mixed.base import RandomEffects

_STATISTICS = {
    "cml": statistics.static,
    "qe": statistics.consecutive_ones,
    "qe-equal": statistics.equal_pairs,
    "qe-extended": statistics.extended,
}


class Fit(NamedTuple):
    method: Method
    panel: Panel
    estimate: Estimate
    index: pd.Index  # of its table

    @property
    def conditional(self) -> bool:
        return self.method.likelihood == "conditional"

    @property
    def structure(self) -> Structure:
        return self.method.structure() or Structure("logit", unit_effects=True)

    @property
    def shared_variance(self) -> bool:
        return isinstance(self.method, RandomEffects) and self.method.shared_variance


class Sample(NamedTuple):
    """Arrays have an entry for each row of ``panel``, which holds the rows to be compared."""

    fit: Fit
    panel: Panel
    variables: dict[str, Values]  # that the formula reads
    columns: Floats  # what the coefficients that were estimated multiply
    pairs: Floats  # (column,): in a conditional logit, their weight on consecutive ones
    strata: Ints | None  # with an intercept each: spells, units, or a random walk's series

    @property
    def offset(self) -> Floats:
        return np.zeros(len(self.panel.rows)) if self.panel.offset is None else self.panel.offset


def samples_of(*fits: Fit) -> list[Sample]:
    """Rows are left out only if every fit's effects explain them fully."""
    unit_effects = all(fit.structure.unit_effects for fit in fits)
    two_way = all(fit.structure.time_effects for fit in fits)
    return [_sample(fit, unit_effects, two_way) for fit in fits]


def _sample(fit: Fit, informative_only: bool, two_way: bool) -> Sample:
    panel, binary = fit.panel, fit.structure.family != "poisson"
    if isinstance(fit.method, RandomEffects):
        panel = fit.method.extend(panel)
    statistic = statistics.Statistic(panel.names, panel.regressors)
    keep, strata = np.arange(len(panel.rows)), None
    if fit.conditional:
        spells = find_spells(panel, split_at_gaps=panel.dynamic, binary=binary)
        statistic = _STATISTICS[fit.method.name](spells)
        strata = spells.everything.spread(spells.everything.first)
        keep = np.flatnonzero(np.isin(strata, spells.runs.first))
    elif fit.structure.unit_effects:
        strata = panel.unit
        if informative_only:
            keep = np.flatnonzero(informative_rows(panel, binary, two_way))
    for j, term in enumerate(panel.terms):
        if term.kind == "rw":
            assert panel.groups is not None
            strata = panel.groups[:, j]

    pairs = np.zeros(len(statistic.names))
    if statistic.pair_weight:
        pairs[statistic.pair_column] = statistic.pair_weight
    estimated = np.isin(statistic.names, fit.estimate.coefficient_names)
    variables = {}
    if panel.origin is not None and panel.initial is None:  # initial rows have no such record
        variables = {str(name): values[keep] for name, values in panel.origin.values.items()}
    return Sample(
        fit,
        panel.take(keep),
        variables,
        statistic.regressors[keep][:, estimated],
        pairs[estimated],
        None if strata is None else strata[keep],
    )
