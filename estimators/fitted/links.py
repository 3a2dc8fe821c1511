"""Which sums of a unit's and a period's effect the data determine.

Take the units and the periods as the nodes of a graph. An informative row ties its two together,
so a sum is finite and identified only if a chain of such rows joins them. Any other row only bounds
its sum from one side, and a chain of such bounds in one direction makes a sum infinite.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..arrays import Bools, Floats, Ints


class Links:
    """Units and periods are numbered from zero."""

    def __init__(self, unit: Ints, period: Ints, predictor: Floats) -> None:
        """``predictor`` is infinite in the fitted rows that are not informative."""
        self._units = int(unit.max()) + 1
        period = period + self._units
        tied = np.isfinite(predictor)
        ties = _graph(unit[tied], period[tied], int(period.max()) + 1)
        count, self._component = connected_components(ties, directed=False)
        unit = self._component[unit[~tied]]
        period = self._component[period[~tied]]
        high = predictor[~tied] > 0
        self._above = _graph(np.where(high, period, unit), np.where(high, unit, period), count)

    def limits(self, unit: Ints, period: Ints) -> Floats:
        """For each pair, zero if its sum is finite, else its infinite limit, or NaN if unknown."""
        unit = self._component[unit]
        period = self._component[period + self._units]
        limits = np.where(unit == period, 0.0, np.nan)
        below = self._above.T.tocsr()
        for start in np.unique(period[unit != period]):
            rows = np.flatnonzero((period == start) & (unit != start))
            higher = _reached(self._above, start)[unit[rows]]
            lower = _reached(below, start)[unit[rows]]
            limits[rows] = np.select([higher, lower], [np.inf, -np.inf], np.nan)
        return limits


def _graph(start: Ints, end: Ints, size: int) -> csr_array:
    return coo_array((np.ones(len(start)), (start, end)), shape=(size, size)).tocsr()


def _reached(graph: csr_array, start: int) -> Bools:
    reached = np.zeros(graph.shape[0], dtype=np.bool_)
    reached[breadth_first_order(graph, start, return_predecessors=False)] = True
    return reached
