"""Rows sorted by region, and within it into cells: rows with the same loadings, as in one sector.

A cell's rows share one combination of the effects. Within it a row costs the same however many
effects there are, and no matrix larger than the effects' own is ever formed.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..mixed.parameters import Parameters
from ..mixed.two_level import Groups, binary_groups
from ..numerics.jit import kernel

MOST_ENTRIES = 5e7  # in a matrix of the effects' size for each region


class Cells(NamedTuple):
    region_edges: Ints  # (region + 1,): where each region's cells begin
    row_edges: Ints  # (cell + 1,)
    loadings: Floats  # (cell, effect)
    outcome: Floats  # (row,)

    @property
    def regions(self) -> int:
        return len(self.region_edges) - 1

    @property
    def sizes(self) -> Floats:
        return np.diff(self.row_edges).astype(np.float64)

    def sum(self, per_row: Floats) -> Floats:
        return np.asarray(np.add.reduceat(per_row, self.row_edges[:-1]))

    def spread(self, per_cell: Floats) -> Floats:
        return np.repeat(per_cell, np.diff(self.row_edges), axis=0)

    def crossed(self, per_cell: Floats) -> Floats:
        """Z' values for each region: from (cell, column) to (region, effect, column)."""
        return _crossed(self.region_edges, self.loadings, np.ascontiguousarray(per_cell))

    def gram(self, weights: Floats) -> Floats:
        """Z' W Z for each region, given each cell's weight."""
        return self.crossed(self.loadings * weights[:, None])

    def project(self, per_region: Floats) -> Floats:
        """z' matrix for each cell: from (region, effect, column) to (cell, column)."""
        return _project(self.region_edges, self.loadings, np.ascontiguousarray(per_region))


class Portfolio(NamedTuple):
    groups: Groups
    cells: Cells

    def predictor(self, coefficients: Floats) -> Floats:
        return self.groups.regressors @ coefficients + self.groups.offset

    def weigh_cells(self, per_cell: Floats) -> Floats:
        """Values (cell, ...) times their regions' sampling weights, if there are any."""
        if self.groups.weights is None:
            return per_cell
        return (per_cell.T * self.groups.weights.repeat(np.diff(self.cells.region_edges))).T


def arrange(model: Parameters) -> Portfolio:
    design = model.variances.design
    # Equal loadings get equal keys. Should unequal ones too, their cells are merely split.
    groups = binary_groups(model, (design * np.log(np.arange(design.shape[1]) + np.pi)).sum(axis=1))
    if groups.size * design.shape[1] ** 2 > MOST_ENTRIES:
        raise InputError(
            f"{design.shape[1]:,} effects in each of {groups.size:,} groups are too many: the "
            f"limit is {MOST_ENTRIES:,.0f} groups times effects squared."
        )
    return into_cells(groups)


def into_cells(groups: Groups) -> Portfolio:
    begins = np.ones(len(groups.outcome) + 1, dtype=np.bool_)
    begins[1:-1] = (groups.design[1:] != groups.design[:-1]).any(axis=1)
    begins[groups.edges] = True
    edges = np.flatnonzero(begins)
    loadings = np.ascontiguousarray(groups.design[edges[:-1]])
    return Portfolio(
        groups, Cells(np.searchsorted(edges, groups.edges), edges, loadings, groups.outcome)
    )


@kernel
def _crossed(edges: Ints, loadings: Floats, values: Floats) -> Floats:
    sums = np.zeros((len(edges) - 1, loadings.shape[1], values.shape[1]))
    for region in range(len(sums)):
        for cell in range(edges[region], edges[region + 1]):
            for a in range(loadings.shape[1]):
                loading = loadings[cell, a]
                for j in range(values.shape[1] if loading else 0):
                    sums[region, a, j] += loading * values[cell, j]
    return sums


@kernel
def _project(edges: Ints, loadings: Floats, matrices: Floats) -> Floats:
    products = np.zeros((len(loadings), matrices.shape[2]))
    for region in range(len(matrices)):
        for cell in range(edges[region], edges[region + 1]):
            for a in range(loadings.shape[1]):
                loading = loadings[cell, a]
                for j in range(matrices.shape[2] if loading else 0):
                    products[cell, j] += loading * matrices[region, a, j]
    return products
