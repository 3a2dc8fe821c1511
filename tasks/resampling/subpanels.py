"""Jackknives: each replication is one sub-panel, and their weights give a combined estimate."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ...estimators.arrays import Ints
from ...estimators.data import columns
from ...estimators.data.columns import Table
from ...estimators.data.panel import Panel, Request
from ...estimators.errors import InputError
from ...estimators.fixed.maximum import fewest_rows
from ...estimators.fixed.subpanels import Subpanels, leave_period_out, split_panel
from ...estimators.model import Model
from ..sources import Sample, shared
from .base import Baseline, Scheme, Settings


class Jackknife(Scheme):
    """Leaves out one cluster if there are any, else one unit, else one row."""

    name = "jackknife"
    random = False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._panels: dict[Request, Panel] = {}

    def add(self, model: Model, panel: Panel, table: Table) -> Baseline:
        self._group = self.groups(model, panel, table)
        self._panels[model.request] = replace(panel, origin=None)
        found, first = np.unique(self._group, return_index=True)
        labels = _without(table, self.group_column, first[found >= 0])
        weights = np.full(len(labels), 1 / len(labels) - 1)
        return Baseline(model.method.estimate(panel), weights=weights, labels=labels)

    def sample(self, seed: int, replication: int) -> Sample:
        return shared(lambda request: self._leave_out(self._panels[request], replication))

    def _leave_out(self, panel: Panel, group: int) -> Panel:
        keep = self._group[panel.rows] != group
        if not keep.any():
            raise InputError("No usable row is left.")
        others = {name: self._leave_out(other, group) for name, other in panel.companions().items()}
        return panel.take(keep, **others)


class _TimeScheme(Scheme):
    """Divides the periods."""

    random = False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if settings.unit is None or settings.time is None:
            raise InputError(f"The scheme '{self.name}' needs 'unit' and 'time'.")
        self._plans: dict[Model, Subpanels] = {}

    @abstractmethod
    def divide(self, model: Model, panel: Panel, table: Table) -> Subpanels: ...

    def add(self, model: Model, panel: Panel, table: Table) -> Baseline:
        plan = self._plans[model] = self.divide(model, replace(panel, origin=None), table)
        estimate = model.method.estimate(plan.panel)
        estimate = replace(estimate, cautions=(*estimate.cautions, *plan.notes))
        return Baseline(estimate, weights=plan.weights, labels=[part.label for part in plan.parts])

    def sample(self, seed: int, replication: int) -> Sample:
        return lambda model: self._plans[model].subpanel(replication)


class LeavePeriodOut(_TimeScheme):
    name = "leave-period-out"

    def divide(self, model: Model, panel: Panel, table: Table) -> Subpanels:
        if getattr(model.method, "time_effects", False):
            raise InputError(
                "Leaving out periods does not correct for time effects; 'split-panel' does."
            )
        plan = leave_period_out(panel)
        first = plan.panel.rows[np.unique(plan.parts[0].key, return_index=True)[1]]
        labels = _without(table, self.settings.time, first)
        parts = [part._replace(label=label) for part, label in zip(plan.parts, labels, strict=True)]
        return replace(plan, parts=parts)


class SplitPanel(_TimeScheme):
    """The sub-panels of method ``spj``, so that with method ``fe`` it gives the same estimate."""

    name = "split-panel"
    spaced = True

    def divide(self, model: Model, panel: Panel, table: Table) -> Subpanels:
        fewest = fewest_rows(panel, getattr(model.method, "family", "linear"))
        two_way = getattr(model.method, "time_effects", False)
        return split_panel(panel, self.settings.subpanels, fewest, two_way, seed=0)


def _without(table: Table, name: str | None, rows: Ints) -> list[str]:
    if name is None:
        return [f"without row {row + 1}" for row in rows]
    return [f"without {name} = {value}" for value in columns.fetch(table, name)[rows]]
