"""What a run has yet to compute. With a ``target_mcse`` that shows only as results come in."""

from collections.abc import Iterator

from ..storage.precision import checkpoints, is_precise
from ..storage.writer import CubeWriter
from ..tasks.units import Chunk
from .plan import Plan


class Agenda:
    """Gives each cell's missing fits up to its next checkpoint, and judges it when they are in."""

    def __init__(self, plan: Plan, writer: CubeWriter) -> None:
        self._plan, self._writer = plan, writer
        self._targets = plan.layout.study.get("target_mcse")
        self._rounds = [self._rounds_of(cell) for cell in range(len(plan.job.cells))]
        self._awaited = [0] * len(self._rounds)
        self.possible = 0
        """The replications beyond those given out, should every cell run to the cap."""

    def begin(self) -> Iterator[Chunk]:
        for cell in range(len(self._rounds)):
            yield from self._next_round(cell)

    def after(self, stored: Chunk) -> list[Chunk]:
        """The work that follows once a chunk is in the cube."""
        self._awaited[stored.cell] -= stored.stop - stored.start
        return [] if self._awaited[stored.cell] else self._next_round(stored.cell)

    def _next_round(self, cell: int) -> list[Chunk]:
        work = next(self._rounds[cell], [])
        self._awaited[cell] = sum(chunk.stop - chunk.start for chunk in work)
        return work

    def _rounds_of(self, cell: int) -> Iterator[list[Chunk]]:
        """Asking for fewer replications than the cube has room for does not move a checkpoint."""
        index, asked = self._plan.job.cells[cell].index, self._writer.replications
        start = 0
        for stop in checkpoints(self._writer.room) if self._targets else [asked]:
            if work := self._missing(cell, start, min(stop, asked)):
                beyond = max(asked - stop, 0)
                self.possible += beyond
                self._writer.note_needed(index, 0)
                yield work
                self.possible -= beyond
            if not self._targets:
                return
            if stop > asked and self._missing(cell, max(start, asked), stop):
                break
            if self._is_precise(index, stop):
                self._writer.note_needed(index, stop)
                return
            start = stop
        self._writer.note_needed(index, 0)

    def _missing(self, cell: int, start: int, stop: int) -> list[Chunk]:
        index, redo = self._plan.job.cells[cell].index, self._plan.limits.reopens
        return [Chunk(cell, *gap) for gap in self._writer.missing(index, start, stop, redo)]

    def _is_precise(self, index: tuple[int, ...], count: int) -> bool:
        layout, judged = self._plan.layout, False
        for column, truth in enumerate(layout.given["truth"][index]):
            fits = self._writer.read(index, count, column)
            verdict = is_precise(fits, truth, layout.statistics, self._targets or {})
            if verdict is False:
                return False
            judged |= verdict is True
        return judged
