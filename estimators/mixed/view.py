"""What follows from a mixed model's fit: effects, predictions, partial effects and new samples."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..data import columns
from ..data.groups import level_labels
from ..data.panel import Panel, Request
from ..data.random_terms import SERIES
from ..errors import InputError
from ..fitted.contrasts import Change, Derivative, identified_contrasts
from ..fitted.means import mean
from ..fitted.model import known_part
from ..fitted.new_data import TableLabels, aligned, look_up, prepare_new
from ..fitted.partial import PartialEffect
from ..fitted.simulation import OutcomeSampler
from .effects import TermModes, population_mean
from .reporting import MixedFit

_STEP = 1e-5


class MixedView:
    """``panel`` is the one that was prepared; the fit's may have more columns and rows after it."""

    def __init__(self, fit: MixedFit, panel: Panel, family: str) -> None:
        self._fit, self._model, self._panel, self._family = fit, fit.model, panel, family
        self._size, self._own = len(panel.outcome), len(panel.names)
        self._estimated = np.isin(fit.model.panel.names, fit.model.fixed.names)

    def random_effects(self, labels: TableLabels) -> pd.DataFrame:
        tables = []
        for term, levels, found in zip(self._panel.terms, labels.levels, self._modes, strict=True):
            name = term.kind if term.kind in SERIES else term.group
            shown = list(levels[found.first_row])
            tables += [
                pd.DataFrame(
                    {"group": name, "level": shown, "effect": effect, "estimate": mode, "se": se}
                )
                for effect, mode, se in zip(term.names, found.mode.T, found.se.T, strict=True)
            ]
        return pd.concat(tables, ignore_index=True)

    def predict(
        self,
        request: Request,
        labels: TableLabels,
        table: pd.DataFrame | None,
        linear: bool,
        average: bool,
    ) -> pd.Series:
        panel, point = self._panel, self._fit.point
        added = self._added(point)[: self._size]
        if table is not None:
            has_history = len(self._model.panel.names) > self._own
            panel = prepare_new(request, self._panel, table, needs_unit=has_history)
            if has_history:
                assert request.unit is not None
                known = pd.Series(added, pd.Index(labels.unit, name=request.unit))
                units = pd.Index(columns.fetch(table, request.unit)[panel.rows])
                added = look_up(known[~known.index.duplicated()], units)
            else:
                added = np.zeros(len(panel.rows))
        assert panel.random is not None
        predictor = known_part(panel, self._coefficients(point)[: self._own]) + added
        if not average:
            for j, (one, found) in enumerate(
                zip(self._model.variances.terms, self._modes, strict=True)
            ):
                levels = (
                    labels.levels[j]
                    if table is None
                    else level_labels(request.formula.random[j], table, panel.rows)
                )
                modes = look_up(pd.DataFrame(found.mode, labels.levels[j][found.first_row]), levels)
                predictor += (panel.random[:, one.slots] * modes).sum(axis=1)
        if not linear:
            averaged = partial(
                population_mean, self._model, point, self._family, design=panel.random
            )
            predictor = averaged(predictor) if average else mean(self._family, predictor)
        return aligned(predictor, panel.rows, labels.index if table is None else table.index)

    def partial_effects(self, informative_only: bool) -> tuple[list[PartialEffect], Bools]:
        """On the population's mean. Regressors added for the unit's history stay as they are."""
        if informative_only:
            raise InputError("In a mixed model every unit is informative, so over must be 'all'.")
        panel, point, found = self._panel, self._fit.point, []
        assert panel.random is not None
        moves = np.eye(len(point)) if self._fit.directions is None else self._fit.directions.T
        estimated = np.append(
            self._estimated[: self._own], np.ones(panel.random.shape[1], np.bool_)
        )
        for contrast in identified_contrasts(panel, estimated):
            if isinstance(contrast, str):
                found.append(PartialEffect(contrast, "undefined", np.nan, np.nan))
                continue
            effect = self._effect(contrast)
            slope = np.array([effect(point + h) - effect(point - h) for h in 10 * _STEP * moves])
            se = np.sqrt(slope @ self._fit.covariance @ slope) / (20 * _STEP)
            found.append(PartialEffect(contrast.name, contrast.kind, effect(point), se))
        return found, np.ones(self._size, dtype=np.bool_)

    def simulator(self) -> Callable[[np.random.Generator], Panel]:
        model, point = self._model, self._fit.point
        whole, unit = model.panel, model.fixed.unit
        known = known_part(whole, self._coefficients(point)) + model.fixed.absorbed(point)
        residual_sd = unit * model.residual(point)
        sampler = OutcomeSampler(
            self._panel, self._family, self._coefficients(point)[: self._own], residual_sd
        )
        return partial(_draw, sampler, known, self._fit.effect_sampler(), whole.rows[self._size :])

    @cached_property
    def _modes(self) -> list[TermModes]:
        return self._fit.modes()

    def _coefficients(self, point: Floats) -> Floats:
        coefficients = np.zeros(len(self._estimated))
        coefficients[self._estimated] = self._model.report(point)[: self._estimated.sum()]
        return coefficients

    def _added(self, point: Floats) -> Floats:
        """The part of the predictor that stems from a unit's history."""
        return self._model.panel.regressors[:, self._own :] @ self._coefficients(point)[self._own :]

    def _effect(self, contrast: Derivative | Change) -> Callable[[Floats], float]:
        panel, own, width = self._panel, self._own, 1.0
        if isinstance(contrast, Change):
            after, before = contrast.after, contrast.before
        else:
            assert panel.random is not None
            matrix = np.hstack([panel.regressors, panel.random])
            size = np.maximum(matrix.std(axis=0), 1e-300)
            width = _STEP / (np.abs(contrast.regressors).mean(axis=0) / size).max()
            after, before = (matrix + side * width / 2 * contrast.regressors for side in (1, -1))

        def effect(point: Floats) -> float:
            slopes = self._coefficients(point)[:own]
            fixed = self._added(point)[: self._size] + (
                0.0 if panel.offset is None else panel.offset
            )
            high, low = (
                population_mean(
                    self._model, point, self._family, fixed + x[:, :own] @ slopes, x[:, own:]
                )
                for x in (after, before)
            )
            return float(np.average(high - low, weights=panel.frequencies()) / width)

        return effect


def _draw(
    sampler: OutcomeSampler,
    known: Floats,
    draw_effects: Callable[[np.random.Generator], Floats],
    initial_rows: np.ndarray,
    rng: np.random.Generator,
) -> Panel:
    """New effects, and then new outcomes, from the initial ones on if the model has them."""
    predictor, size = known + draw_effects(rng), len(known) - len(initial_rows)
    return sampler.draw(
        rng, predictor[:size], (initial_rows, predictor[size:]) if len(initial_rows) else None
    )
