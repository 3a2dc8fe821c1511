"""Cutting what is missing into chunks. Results never depend on the cuts."""

import heapq
from collections import deque
from collections.abc import Iterable

import numpy as np

from ..estimators.arrays import Bools
from ..storage.schema import REPLICATIONS_PER_CHUNK
from ..tasks.units import Block, Chunk

# Long enough to dwarf the cost of sending a task and storing its block, and short enough that
# little is lost when a run is stopped.
TARGET_SECONDS = 2.0
_LEAST_SECONDS = 0.1
_GROWTH = 8
_CHUNKS_LEFT_EACH = 4


class ChunkQueue:
    """Hands out chunks sized from each cell's measured cost, so that workers end together.

    Cells advance together, so a partial cube is balanced, and the share of replications done is
    also the share of time spent. Towards the end chunks get shorter. A replication cannot be cut,
    so cells with slow ones run ahead, and leave the quick ones to fill the last gaps.
    """

    def __init__(self, missing: Iterable[Bools]) -> None:
        self._gaps = [_stretches(mask) for mask in missing]
        self._planned = [sum(stop - start for start, stop in gaps) for gaps in self._gaps]
        self._left = list(self._planned)
        self._cost: dict[int, float] = {}  # seconds for one replication
        self._largest = [1] * len(self._gaps)  # chunk measured
        self._dearest = 0.0
        self._seconds_planned = self._seconds_left = 0.0  # in the cells that have been measured
        self.total = self._unmeasured_left = sum(self._planned)
        self._waiting = [(-np.inf, cell) for cell, left in enumerate(self._left) if left]

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def pop(self, workers: int) -> Chunk:
        _, cell = heapq.heappop(self._waiting)
        start, end = self._gaps[cell].popleft()
        stored_together = REPLICATIONS_PER_CHUNK - start % REPLICATIONS_PER_CHUNK
        stop = min(end, start + min(self._size(cell, workers), stored_together))
        if stop < end:
            self._gaps[cell].appendleft((stop, end))
        self._left[cell] -= stop - start
        cost = self._cost.get(cell, 0.0)
        self._seconds_left -= cost * (stop - start)
        self._unmeasured_left -= 0 if cost else stop - start
        if self._left[cell]:
            # The share of the study that passes while two of this cell's replications run.
            lead = 2 * workers * cost / self._seconds_planned if cost else 0.0
            sent = 1 - self._left[cell] / self._planned[cell]
            heapq.heappush(self._waiting, (sent - lead, cell))
        return Chunk(cell, start, stop)

    def observe(self, block: Block) -> None:
        """Learn a cell's cost from a finished block."""
        cell, start, stop = block.chunk
        cost = max(block.seconds, 1e-6) / (stop - start)
        if cell not in self._cost:
            self._unmeasured_left -= self._left[cell]
        change = cost - self._cost.get(cell, 0.0)
        self._seconds_planned += change * self._planned[cell]
        self._seconds_left += change * self._left[cell]
        self._cost[cell] = cost
        self._largest[cell] = max(self._largest[cell], stop - start)
        self._dearest = max(cost, self._dearest / 2)  # forgets a first fit that had to compile

    def _size(self, cell: int, workers: int) -> int:
        if not self._cost:
            return 1
        seconds_left = self._seconds_left + self._unmeasured_left * self._dearest
        seconds = np.clip(
            seconds_left / (_CHUNKS_LEFT_EACH * workers), _LEAST_SECONDS, TARGET_SECONDS
        )
        affordable = int(seconds / self._cost.get(cell, self._dearest))
        return max(1, min(affordable, _GROWTH * self._largest[cell]))


def _stretches(mask: Bools) -> deque[tuple[int, int]]:
    """Start and stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return deque(zip(edges[::2], edges[1::2], strict=True))
