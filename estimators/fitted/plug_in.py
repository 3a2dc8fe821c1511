"""Partial effects averaged at the estimated effects, with the analytical correction for those."""

import numpy as np

from ..arrays import Bools, Floats
from ..fixed.bias import choose_bandwidth, error_variance, expected_moments, feedback, unequal_pull
from .averages import Average
from .contrasts import Contrast
from .design import Design
from .model import FittedModel
from .row_effects import Moves, RowEffects

_LEAST_INFORMATION = 0.25


class PlugInAverages:
    """A row that is not informative has a partial effect of zero: its mean cannot move."""

    def __init__(self, model: FittedModel, design: Design) -> None:
        self._model = model
        self._design = design
        self._effects = None if model.profile is None else _EstimatedEffects(model)

    def average(self, contrast: Contrast, counted: Bools) -> Average:
        model, effects = self._model, self._effects
        weights = model.panel.observations() * counted
        share = weights[model.informative] / weights.sum()
        moves = Moves(model, self._design, contrast, model.informative)
        rows = moves.effects(moves.means(model.linear_predictor[model.informative]))
        if effects is None:
            return Average(float(share @ rows.value), None, share @ rows.gradient)
        value = rows.value
        if model.structure.corrected:
            value = value - effects.bias(rows, contrast.kind)
        gradient = share @ (rows.gradient - rows.slope[:, None] * effects.absorbed)
        estimate = float(share @ value)
        deviation = np.where(counted, -estimate, 0.0)
        deviation[model.informative] += value + effects.through_time_effects(rows.slope)
        influence = model.panel.runs().sum(deviation * counted) / weights.sum()
        return Average(estimate, influence, gradient)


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

    def bias(self, rows: RowEffects, kind: str) -> Floats:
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

    def through_time_effects(self, slope: Floats) -> Floats:
        """What each row's score adds to the sum over rows, by moving the time effects."""
        effects, rows = self._effects, self._model.rows
        assert rows is not None
        if len(effects.free) == 0:
            return np.zeros(len(slope))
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
