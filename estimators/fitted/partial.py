"""Average partial effects of a fit without random effects, and their standard errors."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..covariance import group_runs, sandwich
from ..errors import warn_of_data
from ..estimate import Covariance
from ..fixed.maximum import maximize_profile
from .aliases import Aliases
from .averages import (
    Average,
    PartialEffect,
    PartialEffects,
    count_units,
    delta_variance,
    screen,
    undefined_effect,
)
from .contrasts import Contrast, Undefined, contrasts
from .design import Design
from .doubts import doubt_of_coverage
from .model import FittedModel, build_model
from .plug_in import PlugInAverages
from .posterior import PosteriorAverages


def average_partial_effects(
    model: FittedModel,
    design: Design,
    aliases: Aliases,
    covariance: Covariance,
    informative_only: bool,
) -> PartialEffects:
    panel, structure = model.panel, model.structure
    counted = model.informative if informative_only else np.ones_like(model.informative)
    averages: _JackknifeAverages | PosteriorAverages | PlugInAverages
    if structure.divide is not None:
        averages = _JackknifeAverages(model, design)
        counted = counted & averages.population
    elif structure.posterior:
        averages = PosteriorAverages(model, design)
    else:
        averages = PlugInAverages(model, design)
    if doubt := doubt_of_coverage(model, design):
        warn_of_data(doubt)

    found = []
    weights = panel.observations()
    for _, candidate in contrasts(design, panel):
        contrast = screen(candidate, aliases, structure.family, model.informative, weights)
        if isinstance(contrast, Undefined):
            found.append(undefined_effect(contrast))
            continue
        estimate, influence, gradient = averages.average(contrast, counted)
        variance = delta_variance(contrast, gradient, covariance)
        if influence is not None:
            groups = group_runs(panel, panel.runs())
            between = sandwich(np.eye(1), influence[:, None], groups).matrix[0, 0]
            # A jackknife's influence includes the coefficients', unless they rest on one unit.
            variance = np.maximum(variance, between) if structure.divide else variance + between
        found.append(PartialEffect(contrast.name, contrast.kind, estimate, np.sqrt(variance)))
    return PartialEffects(found, count_units(panel, counted, structure.unit_effects))


class _Part(NamedTuple):
    """The whole panel or a sub-panel, fitted by maximum likelihood."""

    rows: Ints  # of the panel
    units: Ints  # the place of its own among the panel's
    averages: PlugInAverages
    influence: Floats  # (unit, coefficient): each unit's share of the coefficients' error


class _JackknifeAverages:
    """Combines the uncorrected averages of the sub-panels, with the weights of their estimates.

    Their errors are combined in the same way, since in a short panel that adds much variance.
    """

    def __init__(self, model: FittedModel, design: Design) -> None:
        panel, structure = model.panel, model.structure
        assert structure.divide is not None
        self._model = model
        self._dropped = [panel.names[j] for j in np.flatnonzero(~model.estimated)]
        plan = structure.divide(panel.without(self._dropped))
        rows = plan.panel.positions_in(panel)
        self.population = np.isin(np.arange(len(panel.outcome)), rows)
        self._weights = np.append(1 - plan.weights.sum(), plan.weights)
        every = [rows, *(rows[part.mask()] for part in plan.parts)]
        self._parts = [self._fit(index, design) for index in every]

    def average(self, contrast: Contrast, counted: Bools) -> Average:
        panel = self._model.panel
        runs = panel.runs()
        estimate = 0.0
        gradient = np.zeros(self._model.estimated.sum())
        influence = np.zeros(len(runs.first))
        for weight, part in zip(self._weights, self._parts, strict=True):
            own = contrast.transformed(itemgetter(part.rows))
            found = part.averages.average(own, np.ones(len(part.rows), dtype=np.bool_))
            assert found.influence is not None
            estimate += weight * found.estimate
            gradient += weight * found.gradient
            influence[part.units] += weight * (found.influence + part.influence @ found.gradient)
        # Rows that are not counted have no effect, so the average over the rest is a ratio.
        size = panel.frequencies() @ self.population
        share = float(panel.frequencies() @ counted / size)
        estimate /= share
        influence -= estimate * runs.sum(counted - share * self.population) / size
        return Average(estimate, influence / share, gradient / share)

    def _fit(self, rows: Ints, design: Design) -> _Part:
        panel, structure = self._model.panel, self._model.structure
        part = panel.take(rows)
        fit = maximize_profile(
            part.without(self._dropped), structure.family, structure.time_effects
        )
        estimate = fit.uncorrected(robust=False)
        model = build_model(structure, part, estimate)
        assert model.profile is not None and model.rows is not None
        first = part.runs().first
        scores = model.profile.contributions(model.rows) * model.profile.scale
        influence = np.zeros((len(first), len(estimate.params)))
        influence[np.logical_or.reduceat(model.informative, first)] = (
            scores @ estimate.covariance.matrix
        )
        units = np.searchsorted(panel.runs().first, rows[first], side="right") - 1
        return _Part(rows, units, PlugInAverages(model, design), influence)
