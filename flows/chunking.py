"""Cutting what is missing into chunks. Results never depend on the cuts."""

import heapq
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from ..storage.schema import REPLICATIONS_PER_CHUNK
from ..tasks.units import Block, Chunk

# Long enough to dwarf the cost of sending a task and storing its block, and short enough that
# little is lost when a run is stopped.
TARGET_SECONDS = 5.0
_LEAST_SECONDS = 0.1
_GROWTH = 32
_LEAST_FILLER = 0.05  # of all the work; bounds how far a cell runs ahead
_CHUNKS_LEFT_EACH = 4

_Key = tuple[int, tuple[int, ...]]


@dataclass
class _Lane:
    """What some estimators lack in one cell. All its replications cost about the same."""

    gaps: deque[Chunk] = field(default_factory=deque)
    planned: int = 0
    left: int = 0
    cost: float = 0.0  # seconds for one replication; 0 until it is measured
    largest: int = 1  # chunk measured


class ChunkQueue:
    """Hands out chunks sized from each cell's measured cost, so that workers end together.

    Cells advance together, so a partial cube is balanced, and the share of replications done is
    also the share of time spent. Towards the end chunks get shorter. A replication cannot be cut,
    so cells with slow ones run ahead, and leave the quick ones to fill the last gaps.
    """

    def __init__(self, missing: Iterable[Chunk]) -> None:
        self._lanes: defaultdict[_Key, _Lane] = defaultdict(_Lane)
        self._seconds = self._seconds_left = self._quick_seconds = 0.0  # of the lanes measured
        self.total, self._workers = 0, 1
        self._has_slow_cells = False
        self._waiting: list[tuple[float, _Key]] = []
        self.extend(missing)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def extend(self, missing: Iterable[Chunk]) -> None:
        for gap in missing:
            lane, count = self._lanes[_key(gap)], gap.stop - gap.start
            self._count(lane, -1)
            lane.planned, lane.left = lane.planned + count, lane.left + count
            self._count(lane, 1)
            self.total += count
            if not lane.gaps:
                heapq.heappush(self._waiting, (self._turn(lane) if lane.cost else -inf, _key(gap)))
            lane.gaps.append(gap)

    def pop(self, workers: int) -> Chunk:
        self._workers = workers
        _, key = heapq.heappop(self._waiting)
        lane = self._lanes[key]
        gap = lane.gaps.popleft()
        stored_together = REPLICATIONS_PER_CHUNK - gap.start % REPLICATIONS_PER_CHUNK
        count = min(gap.stop - gap.start, self._size(lane), stored_together)
        if gap.start + count < gap.stop:
            lane.gaps.appendleft(gap._replace(start=gap.start + count))
        lane.left -= count
        self._seconds_left -= lane.cost * count
        if lane.left:
            heapq.heappush(self._waiting, (self._turn(lane), key))
        return gap._replace(stop=gap.start + count)

    def observe(self, block: Block) -> None:
        """Learn a cell's cost from a finished block."""
        key, count = _key(block.chunk), block.chunk.stop - block.chunk.start
        lane = self._lanes[key]
        is_first = not lane.cost
        self._count(lane, -1)
        lane.cost, lane.largest = max(block.seconds, 1e-6) / count, max(lane.largest, count)
        self._count(lane, 1)
        if is_first and lane.cost > TARGET_SECONDS:  # it must move up before the quick work is gone
            self._has_slow_cells = True
            self._waiting = sorted(
                (self._turn(lane) if one == key else turn, one) for turn, one in self._waiting
            )

    def _count(self, lane: _Lane, sign: int) -> None:
        """Add a lane to the totals, or take it out of them."""
        self._seconds += sign * lane.cost * lane.planned
        self._seconds_left += sign * lane.cost * lane.left
        self._quick_seconds += sign * lane.cost * lane.planned * (lane.cost < TARGET_SECONDS)

    def _size(self, lane: _Lane) -> int:
        if not lane.cost:
            return 1
        share = self._seconds_left / (_CHUNKS_LEFT_EACH * self._workers)
        affordable = int(min(max(share, _LEAST_SECONDS), TARGET_SECONDS) / lane.cost)
        if self._has_slow_cells:  # they keep pace with this one, so it must not finish in a leap
            affordable = min(affordable, lane.planned // _CHUNKS_LEFT_EACH)
        return max(1, min(affordable, _GROWTH * lane.largest))

    def _turn(self, lane: _Lane) -> float:
        """Its share that was sent, less that of the quick work which one replication outlasts."""
        sent = 1 - lane.left / lane.planned
        filler = max(self._quick_seconds, _LEAST_FILLER * self._seconds)
        return sent - self._workers * lane.cost / filler if lane.cost else sent


def _key(chunk: Chunk) -> _Key:
    return chunk.cell, chunk.estimators or ()
