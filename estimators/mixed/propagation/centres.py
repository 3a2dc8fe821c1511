"""The centre of each star: the combination of effects that its cells have in common.

Where cells share several effects, such as those of their class and their school, the centre is an
average of the shared parts of their predictors. It must follow the parameters: a centre that stayed
put would explain less as they moved, which would pass for information about them.
"""

import numpy as np

from ...arrays import Floats, Ints
from ..layout import is_nested
from .cells import Cells

_ANCHOR = 0.02  # a standard deviation, so that the centre exists when all of them are zero


class Centres:
    """``loading`` is the cells' at a first guess, and decides how they are averaged."""

    def __init__(self, cells: Cells, grouping: Ints, loading: Floats) -> None:
        self._grouping = grouping
        self._shared = _shared_slots(cells, grouping)
        self.are_fixed = len(self._shared) == 1
        if self.are_fixed:
            return
        # The first principal component explains most, also where loadings differ in sign.
        shared = loading[:, self._shared]
        weighted = cells.weights[:, None] * shared
        products = np.stack([self._sum(weighted * column[:, None]) for column in shared.T], axis=1)
        principal = np.linalg.eigh(products)[1][:, :, -1]
        self._anchor = _ANCHOR * principal
        shares = (weighted * principal[grouping]).sum(axis=1)
        shares = np.where(np.bincount(grouping, np.abs(shares))[grouping] > 0, shares, 1.0)
        self._shares = (shares / np.bincount(grouping, np.abs(shares))[grouping])[:, None]

    def at(self, loading: Floats) -> Floats:
        """The weight of each effect in the cell's centre: (cell, slot), of length one."""
        centres = np.zeros_like(loading)
        if self.are_fixed:
            centres[:, self._shared] = 1.0
        else:
            average, length = self._average(loading)
            centres[:, self._shared] = (average / length)[self._grouping]
        return centres

    def pull_back(self, loading: Floats, in_centres: Floats, in_loading: Floats) -> None:
        """Add to derivatives in the loadings what acts through the centres."""
        if self.are_fixed:
            return
        average, length = self._average(loading)
        total = self._sum(in_centres[:, self._shared])
        total -= average * (total * average).sum(axis=1, keepdims=True) / length**2
        in_loading[:, self._shared] += self._shares * (total / length)[self._grouping]

    def _average(self, loading: Floats) -> tuple[Floats, Floats]:
        average = self._sum(self._shares * loading[:, self._shared]) + self._anchor
        return average, np.sqrt((average**2).sum(axis=1, keepdims=True))

    def _sum(self, per_cell: Floats) -> Floats:
        return np.column_stack([np.bincount(self._grouping, column) for column in per_cell.T])


def _shared_slots(cells: Cells, grouping: Ints) -> Ints:
    """A walk's start joins other effects only with its state, since the data fix just their sum."""
    shared = np.array([is_nested(grouping, effect) for effect in cells.sparsity.slots.T])
    for one in cells.marginal.variances.terms:
        if one.term.kind == "rw" and not shared[one.slots.start] and shared[:-1].any():
            shared[-1] = False  # the start has the last slot
    return np.flatnonzero(shared)
