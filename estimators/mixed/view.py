"""What follows from a mixed model's fit: effects, predictions, partial effects and new samples."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..data import columns
from ..data.groups import level_labels
from ..data.panel import Panel, Request
from ..data.random_terms import SERIES
from ..errors import InputError
from ..fitted.aliases import Aliases, common_intercept
from ..fitted.averages import (
    PartialEffect,
    PartialEffects,
    count_units,
    delta_variance,
    screen,
    undefined_effect,
)
from ..fitted.contrasts import Contrast, Derivative, Undefined, contrasts
from ..fitted.design import Design
from ..fitted.means import mean
from ..fitted.model import known_part
from ..fitted.new_data import TableLabels, aligned, locate, prepare_new, warn_of_rows
from ..fitted.simulation import OutcomeSampler
from .effects import TermModes, population_mean, population_slope
from .history import History
from .reporting import MixedFit

_STEP = 1e-4


class MixedView:
    """``panel`` is the one that was prepared; the fit's may have more columns and rows after it."""

    def __init__(
        self, fit: MixedFit, panel: Panel, family: str, offset: str | None, correlated: str | None
    ) -> None:
        self._offset = offset
        self._correlated = correlated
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
        point = self._fit.point
        rows, random = self._panel.rows, self._panel.random
        if table is None:
            predictor = self._fixed_predictor(point)
        else:
            rows, predictor, random = self._new_predictor(request, labels, table)
        assert random is not None
        if not average:
            for j, (one, found) in enumerate(
                zip(self._model.variances.terms, self._modes, strict=True)
            ):
                levels = labels.levels[j]
                if table is not None:
                    levels = level_labels(request.formula.random[j], table, rows)
                place = locate(labels.levels[j][found.first_row], levels)
                predictor += (random[:, one.slots] * found.mode[place]).sum(axis=1)
                predictor[place < 0] = np.nan
        if linear:
            values = predictor
        elif average:
            values = population_mean(self._model, point, self._family, predictor, random)
        else:
            values = mean(self._family, predictor)
        return aligned(values, rows, labels.index if table is None else table.index)

    def partial_effects(self, informative_only: bool) -> PartialEffects:
        """On the population's mean."""
        if informative_only:
            raise InputError("In a mixed model every unit is informative, so over must be 'all'.")
        panel, point, found = self._panel, self._fit.point, []
        moves = np.eye(len(point)) if self._fit.directions is None else self._fit.directions.T
        every = np.ones(self._size, dtype=np.bool_)
        for variable, contrast in contrasts(self._design, panel):
            if not isinstance(contrast, Undefined):
                contrast = contrast.transformed(partial(self._history.with_moves, variable))
            contrast = screen(contrast, self._aliases, self._family, every, panel.observations())
            if isinstance(contrast, Undefined):
                found.append(undefined_effect(contrast))
                continue
            effect = partial(self._effect, contrast)
            slope = np.array([effect(point + h) - effect(point - h) for h in _STEP * moves])
            se = np.sqrt(delta_variance(contrast, slope / (2 * _STEP), self._fit.covariance))
            found.append(PartialEffect(contrast.name, contrast.kind, effect(point), se))
        return PartialEffects(found, count_units(panel, every, weights_repeat_units=False))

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

    @cached_property
    def _design(self) -> Design:
        return Design(self._panel, self._offset)

    @cached_property
    def _history(self) -> History:
        added = self._model.panel.regressors[: self._size, self._own :]
        return History(self._design, self._panel, self._correlated, added)

    @cached_property
    def _fixed_columns(self) -> Ints:
        """Where the fit's regressors are in the design, once the added ones are put after it."""
        added = np.arange(len(self._estimated) - self._own) + self._design.observed.shape[1]
        return np.append(np.arange(self._own), added)

    @cached_property
    def _aliases(self) -> Aliases:
        names, columns = self._model.panel.names, self._fixed_columns
        dropped = {int(columns[j]): names[j] for j in np.flatnonzero(~self._estimated)}
        walks = any(term.kind == "rw" for term in self._panel.terms)
        effects = common_intercept(self._size) if self._panel.intercept or walks else None
        fitted = np.hstack([self._design.observed, self._history.added])
        return Aliases(self._design, fitted, columns[self._estimated], dropped, effects)

    def _fixed_predictor(self, point: Floats) -> Floats:
        return known_part(self._model.panel, self._coefficients(point))[: self._size]

    def _new_predictor(
        self, request: Request, labels: TableLabels, table: pd.DataFrame
    ) -> tuple[Ints, Floats, Floats]:
        """The table's usable rows, the fixed part of their predictor, and their random design."""
        if len(self._estimated) == self._own:
            new = prepare_new(request, self._design, table)
            matrix = new.matrix
        else:
            assert request.unit is not None and labels.unit is not None
            new = prepare_new(request, self._design, table, [request.unit])
            known = pd.Index(labels.unit[self._panel.runs().first], name=request.unit)
            unit = locate(known, pd.Index(columns.fetch(table, request.unit)[new.rows]))
            matrix = np.hstack([new.matrix, self._history.of_new_rows(unit, new.values)])
        coefficients = self._coefficients(self._fit.point)
        predictor = matrix[:, self._fixed_columns] @ coefficients + new.offset
        outside, why = self._aliases.outside(matrix)
        warn_of_rows(outside, f"that the fit does not identify, since {why}")
        predictor[outside] = np.nan
        return new.rows, predictor, matrix[:, self._design.random]

    def _effect(self, contrast: Contrast, point: Floats) -> float:
        design, coefficients = self._design, self._coefficients(point)
        population = (self._model, point, self._family)
        predictor = self._fixed_predictor(point)
        random = design.observed[:, design.random]

        def shift(moves: Floats) -> Floats:
            offset = moves[:, design.offset].sum(axis=1)
            return np.asarray(moves[:, self._fixed_columns] @ coefficients + offset)

        if isinstance(contrast, Derivative):
            moves = contrast.slopes
            rows = population_slope(
                *population, predictor, random, shift(moves), moves[:, design.random]
            )
        else:
            high, low = (
                population_mean(
                    *population, predictor + shift(moves), random + moves[:, design.random]
                )
                for moves in (contrast.after, contrast.before)
            )
            rows = high - low
        return float(np.average(rows, weights=self._panel.observations()))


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
