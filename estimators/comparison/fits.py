"""A fit as a comparison sees it: the rows of its likelihood, and the model for their mean."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..conditional import statistics
from ..data.columns import Values
from ..data.panel import Panel
from ..data.spells import find_spells
from ..estimate import Estimate
from ..families import FAMILY_CODES, log_constants
from ..fixed.effects import informative_rows
from ..method import Method, Structure
from ..mixed.base import RandomEffects

_STATISTICS = {
    "cml": statistics.static,
    "qe": statistics.consecutive_ones,
    "qe-equal": statistics.equal_pairs,
    "qe-extended": statistics.extended,
}
_MOST_WRITTEN_OUT = 10**8  # observations times columns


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
    llf: float  # of the observations in this form

    @property
    def offset(self) -> Floats:
        return np.zeros(len(self.panel.rows)) if self.panel.offset is None else self.panel.offset


def samples_of(*fits: Fit) -> list[Sample]:
    """Rows are left out only if every fit's effects explain them fully."""
    unit_effects = all(fit.structure.unit_effects for fit in fits)
    two_way = all(fit.structure.time_effects for fit in fits)
    samples = [_sample(fit, unit_effects, two_way) for fit in fits]
    return [_written_out(one) for one in samples] if _counted_differently(*samples) else samples


def _counted_differently(one: Sample, other: Sample) -> bool:
    """Whether the same observations may lie behind two layouts of trials, weights and rows."""
    if any(sample.fit.structure.unit_effects for sample in (one, other)):
        return False  # there a weight repeats a unit, and not a row
    counts = [sample.panel.observations() for sample in (one, other)]
    total = counts[0].sum()
    return (
        total == counts[1].sum()
        and total * max(one.columns.shape[1], 10) <= _MOST_WRITTEN_OUT
        and all((sample.panel.frequencies() % 1 == 0).all() for sample in (one, other))
        and not (
            np.array_equal(np.sort(counts[0]), np.sort(counts[1]))
            and np.array_equal(np.sort(one.panel.frequencies()), np.sort(other.panel.frequencies()))
        )
    )


def _written_out(sample: Sample) -> Sample:
    """With a row for each trial and each unit of frequency, and so no binomial coefficients."""
    panel = sample.panel
    counts = panel.observations().astype(np.int64)
    rows = np.repeat(np.arange(len(counts)), counts)
    outcome, llf = panel.outcome[rows], sample.llf
    if panel.trials is not None:
        place = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        outcome = (place < (panel.outcome * panel.frequencies())[rows]).astype(np.float64)
        family = FAMILY_CODES[sample.fit.structure.family]
        llf -= float(panel.frequencies() @ log_constants(family, panel.outcome, panel.trials))
    return sample._replace(
        panel=replace(panel.take(rows), outcome=outcome, trials=None, weights=None),
        variables={name: values[rows] for name, values in sample.variables.items()},
        columns=sample.columns[rows],
        strata=None if sample.strata is None else sample.strata[rows],
        llf=llf,
    )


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
        fit.estimate.llf,
    )
