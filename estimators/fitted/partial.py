"""Average partial effects, with their standard errors and the correction for estimated effects."""

import warnings
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats
from ..covariance import group_runs, sandwich
from ..errors import DataWarning
from ..estimate import Covariance
from ..fixed.bias import choose_bandwidth, error_variance, expected_moments, feedback, unequal_pull
from ..fixed.maximum import maximize_profile
from .aliases import Aliases
from .averages import (
    PartialEffect,
    PartialEffects,
    count_units,
    delta_variance,
    screen,
    undefined_effect,
)
from .contrasts import Contrast, Derivative, Undefined, contrasts
from .design import Design
from .means import derivatives
from .model import FittedModel, build_model

_LEAST_INFORMATION = 0.25
_FEWEST_ROWS = 5


class _RowEffects(NamedTuple):
    """A partial effect in each informative row, and how it depends on the rest of the model."""

    value: Floats
    slope: Floats  # in the row's unit effect
    curvature: Floats  # the second derivative in it
    gradient: Floats  # (row, coefficient), with the effects held fixed


def average_partial_effects(
    model: FittedModel,
    design: Design,
    aliases: Aliases,
    covariance: Covariance,
    informative_only: bool,
) -> PartialEffects:
    """Rows that are not informative have a partial effect of zero: their mean cannot move."""
    weights = model.panel.observations()
    jackknife = None if model.structure.divide is None else _Jackknife(model)
    population = (
        np.ones(len(weights), dtype=np.bool_) if jackknife is None else jackknife.population
    )
    counted = population & model.informative if informative_only else population
    share = (weights * counted)[model.informative] / weights[counted].sum()
    effects = None if model.profile is None else _EstimatedEffects(model)
    if model.profile is not None and model.structure.family != "poisson":
        units = model.profile.effects
        _warn_if_short(np.average(units.runs.length, weights=units.weights[units.runs.first]))
    found = []
    for _, candidate in contrasts(design, model.panel):
        contrast = screen(candidate, aliases, model.structure.family, model.informative, weights)
        if isinstance(contrast, Undefined):
            found.append(undefined_effect(contrast))
            continue
        rows = _row_effects(model, design, contrast)
        value, gradient, variance = rows.value, rows.gradient, 0.0
        if effects is not None:
            value = (
                value - effects.bias(rows, contrast.kind) if model.structure.corrected else value
            )
            gradient = gradient - rows.slope[:, None] * effects.absorbed
            variance = effects.variance(value, rows.slope, counted)
        variance += delta_variance(contrast, share @ gradient, covariance)
        estimate = float(share @ value)
        if jackknife is not None:
            estimate = (
                jackknife.average(design, contrast)
                * weights[population].sum()
                / weights[counted].sum()
            )
        found.append(PartialEffect(contrast.name, contrast.kind, estimate, np.sqrt(variance)))
    return PartialEffects(found, count_units(model.panel, counted, model.structure.unit_effects))


def _warn_if_short(periods: float) -> None:
    if periods < _FEWEST_ROWS:
        warnings.warn(
            f"With {periods:.3g} rows to a unit the unit effects are poorly estimated, and partial "
            "effects are biased even where the coefficients are not.",
            DataWarning,
            stacklevel=5,
        )


class _Jackknife:
    """Combines the uncorrected averages of the sub-panels, with the weights of their estimates."""

    def __init__(self, model: FittedModel) -> None:
        panel, structure = model.panel, model.structure
        assert structure.divide is not None
        dropped = [
            name for name, kept in zip(panel.names, model.estimated, strict=True) if not kept
        ]
        plan = structure.divide(panel.without(dropped))
        rows = plan.panel.positions_in(panel)
        self.population = np.isin(np.arange(len(panel.outcome)), rows)
        self._weights = np.append(1 - plan.weights.sum(), plan.weights)
        self._parts = []
        for index in (rows, *(rows[part.mask()] for part in plan.parts)):
            part = panel.take(index)
            fit = maximize_profile(part.without(dropped), structure.family, structure.time_effects)
            self._parts.append((index, build_model(structure, part, fit.uncorrected(robust=False))))

    def average(self, design: Design, contrast: Contrast) -> float:
        averages: list[float] = []
        for index, model in self._parts:
            own = contrast.transformed(itemgetter(index))
            weights = model.panel.frequencies()
            averages.append(
                weights[model.informative] @ _row_effects(model, design, own).value / weights.sum()
            )
        return float(self._weights @ averages)


def _row_effects(model: FittedModel, design: Design, contrast: Contrast) -> _RowEffects:
    family, coefficients = model.structure.family, model.coefficients[model.estimated]
    used = np.ix_(model.informative, np.flatnonzero(model.estimated))
    regressors, predictor = model.panel.regressors[used], model.linear_predictor[model.informative]

    def shift(moves: Floats) -> Floats:
        """Of the linear predictor."""
        return moves[used] @ coefficients + moves[model.informative, design.offset].sum(axis=1)

    if isinstance(contrast, Derivative):
        _, first, second, third = derivatives(family, predictor)
        pace = shift(contrast.slopes)
        gradient = (second * pace)[:, None] * regressors + first[:, None] * contrast.slopes[used]
        return _RowEffects(first * pace, second * pace, third * pace, gradient)
    high = derivatives(family, predictor + shift(contrast.after))
    low = derivatives(family, predictor + shift(contrast.before))
    after = regressors + contrast.after[used]
    before = regressors + contrast.before[used]
    gradient = high[1][:, None] * after - low[1][:, None] * before
    return _RowEffects(high[0] - low[0], high[1] - low[1], high[2] - low[2], gradient)


class _EstimatedEffects:
    """What estimating the unit and time effects does to an average over rows."""

    def __init__(self, model: FittedModel) -> None:
        assert model.profile is not None and model.rows is not None
        self._model, self._effects, self._curvature = (
            model,
            model.profile.effects,
            model.rows.curvature,
        )
        profile, rows = model.profile, model.rows
        residuals = self._effects.residuals(rows.curvature, profile.regressors) * profile.scale
        self.absorbed = profile.panel.regressors - residuals
        """The part of each regressor that the effects take back when its coefficient grows."""
        self._information, self._skew = expected_moments(profile.family, rows.linear_predictor)
        self._lags = choose_bandwidth(profile, model.structure.bandwidth)

    def bias(self, rows: _RowEffects, kind: str) -> Floats:
        """Each row's share of the bias, after Fernandez-Val and Weidner (2016)."""
        profile, fitted, runs = self._model.profile, self._model.rows, self._effects.runs
        assert profile is not None and fitted is not None
        information = self._information
        if kind == "change":
            # The expansion divides by a unit's information. A derivative vanishes along with that,
            # but a jump does not, and one nearly separated unit would swamp the average.
            shortfall = np.maximum(_LEAST_INFORMATION - runs.sum(information), 0.0)
            information = information + runs.spread(shortfall / runs.length)
        projected = self._project(information, rows.slope)
        spread = (
            (rows.curvature - projected * self._skew) * error_variance(profile, information) / 2
        )
        spread -= projected * unequal_pull(profile, fitted, information)
        earlier = feedback(profile, fitted, information, self._lags)
        return spread + (rows.slope - information * projected) * earlier

    def variance(self, value: Floats, slope: Floats, counted: Bools) -> float:
        """From sampling units, which includes the noise in their effects, and from time effects."""
        panel = self._model.panel
        weights = panel.frequencies()
        every = np.zeros(len(weights))
        every[self._model.informative] = value
        size = weights[counted].sum()
        deviation = np.where(counted, every - (weights * counted) @ every / size, 0.0) / size
        if len(self._effects.free):
            deviation[self._model.informative] += self._through_time_effects(slope) / size
        runs = panel.runs()
        between = sandwich(np.eye(1), runs.sum(deviation)[:, None], group_runs(panel, runs))
        return float(between.matrix[0, 0])

    def _through_time_effects(self, slope: Floats) -> Floats:
        """What each row's score adds to the sum over rows, by moving the time effects."""
        effects, rows = self._effects, self._model.rows
        assert rows is not None
        totals = effects.runs.sum(np.column_stack([slope, self._curvature]))
        own = self._curvature * effects.runs.spread(totals[:, 0] / np.maximum(totals[:, 1], 1e-150))
        gradient = effects.by_period((slope - own).reshape(-1, 1))[effects.free, 0]
        loading = np.linalg.solve(effects.time_information(self._curvature), gradient)
        return rows.slope * effects.time_part(loading)

    def _project(self, information: Floats, slope: Floats) -> Floats:
        """The weighted projection of ``slope / information`` on the effects."""
        information = np.maximum(information, 1e-9)  # the ratio must not swamp its own projection
        ratio = (slope / information).reshape(-1, 1)
        return (ratio - self._effects.residuals(information, ratio))[:, 0]
