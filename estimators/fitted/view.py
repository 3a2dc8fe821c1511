"""What follows from a fit without random effects."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, renumber
from ..data import columns
from ..data.columns import Values
from ..data.panel import Panel, Request
from ..errors import InputError
from ..estimate import Covariance
from .aliases import Aliases, common_intercept
from .averages import PartialEffects
from .design import Design
from .links import Links
from .means import mean
from .model import FittedModel
from .new_data import TableLabels, aligned, locate, prepare_new, warn_of_rows
from .partial import average_partial_effects
from .simulation import OutcomeSampler


class PlainView:
    def __init__(
        self, model: FittedModel, covariance: Covariance, residual_sd: float, offset: str | None
    ) -> None:
        self._model, self._covariance, self._residual_sd = model, covariance, residual_sd
        self._offset = offset
        self.structure = model.structure

    def unit_effects(self, request: Request, labels: TableLabels) -> pd.Series:
        assert self._model.panel.unit is not None
        with np.errstate(invalid="ignore"):
            return self._by_group(
                self._model.panel.unit, self._model.unit_effect, labels.unit, request.unit
            )

    def time_effects(self, request: Request, labels: TableLabels) -> pd.Series:
        assert self._model.panel.time is not None
        return self._by_group(
            self._model.panel.time, self._model.time_effect, labels.time, request.time
        )

    def predict(
        self,
        request: Request,
        labels: TableLabels,
        table: pd.DataFrame | None,
        linear: bool,
        average: bool,
    ) -> pd.Series:
        if average and self.structure.unit_effects:
            raise InputError("Fixed effects have no distribution to average over.")
        rows, predictor = self._model.panel.rows, self._model.linear_predictor
        if table is not None:
            rows, predictor = self._new_predictor(request, labels, table)
        values = predictor if linear else mean(self.structure.family, predictor)
        return aligned(values, rows, labels.index if table is None else table.index)

    def partial_effects(self, informative_only: bool) -> PartialEffects:
        return average_partial_effects(
            self._model, self._design, self._aliases, self._covariance, informative_only
        )

    def simulator(self) -> Callable[[np.random.Generator], Panel]:
        """Units whose effects are infinite keep their outcomes."""
        model = self._model
        if self.structure.family == "linear":
            raise InputError("A linear probability model cannot be simulated from.")
        sampler = OutcomeSampler(
            model.panel, self.structure.family, model.coefficients, self._residual_sd
        )
        return partial(sampler.draw, predictor=model.linear_predictor)

    @cached_property
    def _design(self) -> Design:
        return Design(self._model.panel, self._offset)

    @cached_property
    def _aliases(self) -> Aliases:
        model, panel = self._model, self._model.panel
        effects = None
        if model.profile is not None:
            effects = model.profile.effects
        elif panel.intercept:
            effects = common_intercept(len(panel.outcome))
        dropped = {int(j): panel.names[j] for j in np.flatnonzero(~model.estimated)}
        fitted = self._design.observed[model.informative]
        return Aliases(self._design, fitted, np.flatnonzero(model.estimated), dropped, effects)

    def _new_predictor(
        self, request: Request, labels: TableLabels, table: pd.DataFrame
    ) -> tuple[Ints, Floats]:
        """The table's usable rows, and their linear predictor; NaN where it is not identified."""
        effects = []
        if self.structure.unit_effects:
            effects.append(self.unit_effects(request, labels))
        if self.structure.time_effects:
            effects.append(self.time_effects(request, labels))
        names = [str(effect.index.name) for effect in effects]
        new = prepare_new(request, self._design, table, names)
        predictor = new.matrix[:, self._design.regressors] @ self._model.coefficients + new.offset
        places = [
            locate(effect.index, pd.Index(columns.fetch(table, name)[new.rows]))
            for effect, name in zip(effects, names, strict=True)
        ]
        if effects:
            predictor += self._sum_of_effects(effects, places)
        finite = np.flatnonzero(np.isfinite(predictor))
        codes = [
            self._informative_codes(group)[place[finite]]
            for group, place in zip(self._groups, places, strict=True)
        ]
        outside, why = self._aliases.outside(new.matrix[finite], *codes)
        warn_of_rows(outside, f"that the fit does not identify, since {why}")
        predictor[finite[outside]] = np.nan
        return new.rows, predictor

    def _sum_of_effects(self, effects: list[pd.Series], places: list[Ints]) -> Floats:
        """``places`` are each new row's unit and perhaps period, or -1 if that was not fitted."""
        fitted = np.min(places, axis=0) >= 0
        total = np.full(len(fitted), np.nan)
        found = [place[fitted] for place in places]
        values = [effect.to_numpy()[place] for effect, place in zip(effects, found, strict=True)]
        if len(effects) == 1:
            total[fitted] = values[0]
            return total
        unit, period = self._groups
        limits = Links(unit, period, self._model.linear_predictor).limits(*found)
        warn_of_rows(np.isnan(limits), "whose unit and period no informative rows connect")
        with np.errstate(invalid="ignore"):
            total[fitted] = np.where(limits == 0, values[0] + values[1], limits)
        return total

    @cached_property
    def _groups(self) -> list[Ints]:
        """Each fitted row's unit and period, as far as they have effects, numbered from zero."""
        panel, groups = self._model.panel, []
        if self.structure.unit_effects:
            groups.append(panel.unit)
        if self.structure.time_effects:
            groups.append(panel.time)
        return [renumber(group)[1] for group in groups if group is not None]

    def _informative_codes(self, group: Ints) -> Ints:
        """For each unit or period, its number among the informative ones."""
        return np.cumsum(np.bincount(group, self._model.informative) > 0) - 1

    def _by_group(self, group: Ints, effect: Floats, labels: Values, name: str | None) -> pd.Series:
        """A group's effect. Without informative rows it is infinite, or NaN if outcomes differ."""
        informative = self._model.informative
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        share = np.bincount(group, self._model.panel.outcome > 0) / np.bincount(group)
        effects = np.select([share == 0, share == 1], [-np.inf, np.inf], np.nan)
        effects[group[informative]] = effect[informative]
        return pd.Series(effects, index=pd.Index(labels[first], name=name))
