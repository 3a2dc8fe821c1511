"""What follows from a fit without random effects."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..data import columns
from ..data.columns import Values
from ..data.panel import Panel, Request
from ..errors import InputError
from .means import mean
from .model import FittedModel, known_part
from .new_data import TableLabels, aligned, look_up, prepare_new
from .partial import PartialEffect, average_partial_effects
from .simulation import OutcomeSampler


class PlainView:
    def __init__(self, model: FittedModel, covariance: Floats, residual_sd: float) -> None:
        self._model, self._covariance, self._residual_sd = model, covariance, residual_sd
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
        model, structure = self._model, self.structure
        if average and structure.unit_effects:
            raise InputError("Fixed effects have no distribution to average over.")
        panel, predictor = model.panel, model.linear_predictor
        if table is not None:
            panel = prepare_new(
                request, panel, table, structure.unit_effects, structure.time_effects
            )
            predictor = known_part(panel, model.coefficients)
            effects = [self.unit_effects] * structure.unit_effects + [
                self.time_effects
            ] * structure.time_effects
            for known in (effect(request, labels) for effect in effects):
                with np.errstate(invalid="ignore"):
                    predictor += look_up(
                        known, pd.Index(columns.fetch(table, known.index.name)[panel.rows])
                    )
        values = predictor if linear else mean(structure.family, predictor)
        return aligned(values, panel.rows, labels.index if table is None else table.index)

    def partial_effects(self, informative_only: bool) -> tuple[list[PartialEffect], Bools]:
        return average_partial_effects(self._model, self._covariance, informative_only)

    def simulator(self) -> Callable[[np.random.Generator], Panel]:
        """Units whose effects are infinite keep their outcomes."""
        model = self._model
        if self.structure.family == "linear":
            raise InputError("A linear probability model cannot be simulated from.")
        sampler = OutcomeSampler(
            model.panel, self.structure.family, model.coefficients, self._residual_sd
        )
        return partial(sampler.draw, predictor=model.linear_predictor)

    def _by_group(self, group: Ints, effect: Floats, labels: Values, name: str | None) -> pd.Series:
        """A group's effect. Without informative rows it is infinite, or NaN if outcomes differ."""
        informative = self._model.informative
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        share = np.bincount(group, self._model.panel.outcome > 0) / np.bincount(group)
        effects = np.select([share == 0, share == 1], [-np.inf, np.inf], np.nan)
        effects[group[informative]] = effect[informative]
        return pd.Series(effects, index=pd.Index(labels[first], name=name))
