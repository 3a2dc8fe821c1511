"""The nonparametric bootstrap of whole clusters, whole units or rows."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from ..estimators.arrays import Ints
from ..estimators.data import columns
from ..estimators.data.columns import Table
from ..estimators.data.panel import Panel, Request, Runs
from ..estimators.errors import InputError
from .seeds import sample_stream
from .sources import Sample


class Bootstrap:
    """Draws groups with replacement: clusters if given, else units, else rows.

    It resamples prepared panels, so lags and factor codings are those of the full data, and all
    estimators see the same draw. A unit that is drawn twice counts as two units.
    """

    def __init__(
        self, table: Table, panels: Mapping[Request, Panel], unit: str | None, cluster: str | None
    ) -> None:
        self._column = cluster or unit
        size = len(table[next(iter(table))])
        group = np.arange(size) if self._column is None else _codes(table, self._column)
        self.groups = int(group.max()) + 1
        if self.groups < 2:
            raise InputError("The bootstrap needs at least two units or clusters to draw from.")
        rank, self._units_in_group = _rank_within(
            group, group if unit is None else _codes(table, unit)
        )
        self._panels = {
            request: _Grouped(panel, group, rank, self.groups) for request, panel in panels.items()
        }

    def sample(self, seed: int, replication: int) -> Sample:
        rng = sample_stream(seed, {"resample": "bootstrap"}, replication)
        drawn = rng.integers(self.groups, size=self.groups)
        units = self._units_in_group[drawn]
        first_unit = np.cumsum(units) - units

        def panel(request: Request) -> Panel:
            copies_are_clusters = request.cluster is not None and request.cluster == self._column
            return self._panels[request].take(drawn, first_unit, copies_are_clusters)

        return cache(panel)


class _Grouped:
    """A panel whose rows can be looked up by group."""

    def __init__(self, panel: Panel, group: Ints, rank: Ints, groups: int) -> None:
        self._panel, self._rank = panel, rank[panel.rows]
        self._order = np.argsort(group[panel.rows], kind="stable")
        length = np.bincount(group[panel.rows], minlength=groups)
        self._runs = Runs(np.cumsum(length) - length, length)
        self._static = None if panel.static is None else _Grouped(panel.static, group, rank, groups)

    def take(self, drawn: Ints, first_unit: Ints, copies_are_clusters: bool) -> Panel:
        runs = self._runs.where(drawn)
        index = self._order[runs.rows()]
        if len(index) == 0:
            raise InputError("No usable row was drawn.")
        copy = np.repeat(np.arange(len(drawn)), runs.length)
        changes: dict[str, Ints | Panel] = {}
        if self._panel.unit is not None:
            changes["unit"] = first_unit[copy] + self._rank[index]
        if copies_are_clusters:
            changes["cluster"] = copy
        if self._static is not None:
            changes["static"] = self._static.take(drawn, first_unit, copies_are_clusters)
        return self._panel.take(index, **changes)


def _codes(table: Table, name: str) -> Ints:
    return columns.labels(columns.fetch(table, name), name)


def _rank_within(group: Ints, unit: Ints) -> tuple[Ints, Ints]:
    """Each row's unit, numbered from zero within its group, and each group's number of units."""
    known = (group >= 0) & (unit >= 0)
    units = int(unit.max()) + 1
    pairs, pair = np.unique(group[known] * units + unit[known], return_inverse=True)
    count = np.bincount(pairs // units, minlength=int(group.max()) + 1)
    rank = np.zeros(len(group), dtype=np.int64)
    rank[known] = pair - (np.cumsum(count) - count)[group[known]]
    return rank, count
