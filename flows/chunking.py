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
TARGET_SECONDS = 5.0
_LEAST_SECONDS = 0.1
_GROWTH = 32
_LEAST_FILLER = 0.05  # of all the work; bounds how far a cell runs ahead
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
        self._seconds = self._seconds_left = self._quick_seconds = 0.0  # of the cells measured
        self.total, self._workers = sum(self._planned), 1
        self._has_slow_cells = False
        self._waiting = [(-np.inf, cell) for cell, left in enumerate(self._left) if left]

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def pop(self, workers: int) -> Chunk:
        self._workers = workers
        _, cell = heapq.heappop(self._waiting)
        start, end = self._gaps[cell].popleft()
        stored_together = REPLICATIONS_PER_CHUNK - start % REPLICATIONS_PER_CHUNK
        stop = min(end, start + min(self._size(cell), stored_together))
        if stop < end:
            self._gaps[cell].appendleft((stop, end))
        self._left[cell] -= stop - start
        self._seconds_left -= self._cost.get(cell, 0.0) * (stop - start)
        if self._left[cell]:
            heapq.heappush(self._waiting, (self._turn(cell), cell))
        return Chunk(cell, start, stop)

    def observe(self, block: Block) -> None:
        """Learn a cell's cost from a finished block."""
        cell, start, stop = block.chunk
        old, new = self._cost.get(cell, 0.0), max(block.seconds, 1e-6) / (stop - start)
        for cost in (-old, new):
            self._seconds += cost * self._planned[cell]
            self._seconds_left += cost * self._left[cell]
            self._quick_seconds += cost * self._planned[cell] * (abs(cost) < TARGET_SECONDS)
        self._cost[cell] = new
        self._largest[cell] = max(self._largest[cell], stop - start)
        if not old and new > TARGET_SECONDS:  # it must move up before the quick work is gone
            self._has_slow_cells = True
            self._waiting = sorted(
                (self._turn(one) if one == cell else turn, one) for turn, one in self._waiting
            )

    def _size(self, cell: int) -> int:
        if cell not in self._cost:
            return 1
        share = self._seconds_left / (_CHUNKS_LEFT_EACH * self._workers)
        affordable = int(min(max(share, _LEAST_SECONDS), TARGET_SECONDS) / self._cost[cell])
        if self._has_slow_cells:  # they keep pace with this one, so it must not finish in a leap
            affordable = min(affordable, self._planned[cell] // _CHUNKS_LEFT_EACH)
        return max(1, min(affordable, _GROWTH * self._largest[cell]))

    def _turn(self, cell: int) -> float:
        """Its share that was sent, less that of the quick work which one replication outlasts."""
        sent = 1 - self._left[cell] / self._planned[cell]
        filler = max(self._quick_seconds, _LEAST_FILLER * self._seconds)
        return sent - self._workers * self._cost[cell] / filler if cell in self._cost else sent


def _stretches(mask: Bools) -> deque[tuple[int, int]]:
    """Start and stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return deque(zip(edges[::2], edges[1::2], strict=True))
