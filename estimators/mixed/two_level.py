"""A model with one grouping as plain binary rows, for the methods that take a group at a time."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..covariance import Grouping
from ..errors import InputError
from .layout import group_clusters, weigh_groups
from .parameters import Parameters

MOST_ROWS = 50_000_000


class Groups(NamedTuple):
    """Sorted by group, with a row for each trial and each unit of frequency."""

    edges: Ints  # (group + 1,): where each group's rows begin
    outcome: Floats
    offset: Floats
    regressors: Floats
    design: Floats  # (row, effect)
    source: Ints  # the panel's row
    weights: Floats | None = None  # (group,): sampling weights

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    @property
    def total_weight(self) -> float:
        return self.size if self.weights is None else float(self.weights.sum())

    def sum(self, per_row: Floats) -> Floats:
        return np.asarray(np.add.reduceat(per_row, self.edges[:-1]))

    def spread(self, per_group: Floats) -> Floats:
        return np.repeat(per_group, np.diff(self.edges), axis=0)

    def weigh(self, per_group: Floats) -> Floats:
        """Values (group, ...) times the sampling weights, if there are any."""
        return per_group if self.weights is None else (per_group.T * self.weights).T

    def weigh_rows(self, per_row: Floats) -> Floats:
        return per_row if self.weights is None else (per_row.T * self.spread(self.weights)).T

    def total(self, per_group: Floats) -> Floats:
        return np.asarray(self.weigh(per_group).sum(axis=0))

    def mean(self, per_group: Floats) -> Floats:
        return self.total(per_group) / self.total_weight


def binary_groups(model: Parameters, within: Floats | None = None) -> Groups:
    """``within`` orders the rows of a group."""
    panel = model.panel
    assert panel.groups is not None
    group, weights = panel.groups[:, 0], panel.frequencies()
    if (group == group[0]).all():
        raise InputError(f"A random effect needs at least two levels of '{panel.terms[0].group}'.")
    if (weights != np.round(weights)).any():
        raise InputError("This method repeats rows by their weights, which must be whole numbers.")
    trials = 1.0 if panel.trials is None else panel.trials
    copies = np.column_stack([trials - panel.outcome, panel.outcome]) * weights[:, None]
    if copies.sum() > MOST_ROWS:
        raise InputError(
            f"Trials and weights make {copies.sum():,.0f} binary outcomes, and this method takes "
            f"{MOST_ROWS:,}. Use method 'agq'."
        )
    order = np.lexsort((group,) if within is None else (within, group))
    expanded = np.repeat(np.arange(copies.size), copies[order].astype(np.int64).ravel())
    source = order[expanded // 2]
    edges = np.flatnonzero(np.diff(group[source], prepend=-1, append=-1))
    sampling = model.sampling_weights
    if sampling is not None:
        sampling = weigh_groups(sampling[source], edges, panel.rows[source])
    return Groups(
        edges=edges,
        outcome=(expanded % 2).astype(np.float64),
        offset=np.zeros(len(source)) if panel.offset is None else panel.offset[source],
        regressors=model.fixed.regressors[source],
        design=model.variances.design[source],
        source=source,
        weights=sampling,
    )


def independent_sets(model: Parameters, groups: Groups) -> Grouping:
    """The groups themselves, or the clusters that hold them."""
    cluster = model.panel.cluster
    grouping = Grouping("group", np.arange(groups.size))
    if cluster is not None:
        assert model.panel.groups is not None
        first_rows = groups.source[groups.edges[:-1]]
        grouping = group_clusters(model.panel.groups[:, 0], cluster, first_rows)
    return grouping._replace(weights=groups.weights, sampling=True)
