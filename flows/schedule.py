"""Cutting what is missing into chunks. Results never depend on the cuts."""

import heapq
from collections import deque
from collections.abc import Iterable

import numpy as np

from ..estimators.arrays import Bools
from ..storage.schema import REPLICATIONS_PER_CHUNK
from ..tasks.chunks import Block, Chunk

# Long enough to dwarf the cost of sending a task and storing its block, and short enough that
# little is lost when a run is stopped.
TARGET_SECONDS = 1.0
_FIRST_SIZE = 8
_GROWTH = 8


class ChunkQueue:
    """Hands out chunks sized from each cell's measured cost.

    Cells advance together, so a partial cube is balanced, and the share of replications done is
    also the share of time spent, however unequal the cells.
    """

    def __init__(self, missing: Iterable[Bools], workers: int) -> None:
        self._gaps = [_stretches(mask) for mask in missing]
        self._planned = [sum(stop - start for start, stop in gaps) for gaps in self._gaps]
        self._left = list(self._planned)
        self._size = [_FIRST_SIZE] * len(self._gaps)
        self._waiting = [(0.0, cell) for cell, left in enumerate(self._left) if left]
        self._workers = max(workers, 1)
        self.total = self._unsent = sum(self._planned)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def pop(self) -> Chunk:
        _, cell = heapq.heappop(self._waiting)
        start, end = self._gaps[cell].popleft()
        fair_share = max(
            self._unsent // (2 * self._workers), _FIRST_SIZE
        )  # so workers end together
        stored_together = REPLICATIONS_PER_CHUNK - start % REPLICATIONS_PER_CHUNK
        stop = min(end, start + min(self._size[cell], fair_share, stored_together))
        if stop < end:
            self._gaps[cell].appendleft((stop, end))
        self._left[cell] -= stop - start
        self._unsent -= stop - start
        if self._left[cell]:
            heapq.heappush(self._waiting, (1 - self._left[cell] / self._planned[cell], cell))
        return Chunk(cell, start, stop)

    def observe(self, block: Block) -> None:
        """Learn a cell's cost from a finished block."""
        cell, start, stop = block.chunk
        affordable = int(TARGET_SECONDS * (stop - start) / max(block.seconds, 1e-6))
        self._size[cell] = max(
            1, min(affordable, _GROWTH * self._size[cell], REPLICATIONS_PER_CHUNK)
        )


def _stretches(mask: Bools) -> deque[tuple[int, int]]:
    """Start and stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return deque(zip(edges[::2], edges[1::2], strict=True))
