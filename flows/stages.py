"""The stages of a run. The Prefect flow and ``--direct`` call the same ones."""

from collections.abc import Callable, Iterator
from typing import Protocol

from ..storage.errors import RunError
from ..storage.writer import CubeWriter
from ..tasks.chunks import Job, run_chunk
from ..tasks.units import Block
from .chunking import ChunkQueue
from .console import progress_bar
from .plan import Plan


class ClusterError(RunError):
    """The cluster can do no more for this run."""


class Executor(Protocol):
    """Where chunks are fitted."""

    def blocks(self, queue: ChunkQueue) -> Iterator[Block]: ...


class InProcessExecutor:
    """Fits chunks in the calling process, where a debugger or a profiler can follow them."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def blocks(self, queue: ChunkQueue) -> Iterator[Block]:
        while queue:
            yield run_chunk(self._job, queue.pop(workers=1))


class Stages:
    """One run of a study. The cube is the only record of progress, so any stage can run again."""

    # Prefect records a flow's arguments, and would walk through a __dict__.
    __slots__ = ("_executor", "_job", "_limits", "_progress", "_writer", "path")

    def __init__(self, plan: Plan, writer: CubeWriter, executor: Executor, progress: bool) -> None:
        self._job, self._writer, self._executor = plan.job, writer, executor
        self._limits, self._progress = plan.limits, progress
        self.path = writer.path

    def plan(self) -> None:
        """Make room in the cube for every replication."""
        self._writer.lay_out()

    def compute(self, report: Callable[[float], None] = lambda share: None) -> None:
        """Fit what is missing, and store each block as it arrives."""
        cells = self._job.cells
        missing = (self._writer.missing(cell.index, self._limits.reopens) for cell in cells)
        queue = ChunkQueue(missing)
        done = 0
        with progress_bar(queue.total, self._progress) as advance:
            for block in self._executor.blocks(queue):
                cell, start, stop = block.chunk
                self._writer.write(cells[cell].index, start, block.arrays)
                queue.observe(block)
                done += stop - start
                advance(stop - start)
                report(done / queue.total)
