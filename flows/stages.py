"""The stages of a run. The Prefect flow and ``--direct`` call the same ones."""

from collections.abc import Callable, Iterator
from typing import Protocol

from ..storage.writer import CubeWriter
from ..tasks.chunks import Block, Job, run_chunk
from .console import progress_bar
from .plan import Plan
from .schedule import ChunkQueue


class Executor(Protocol):
    """Where chunks are fitted."""

    @property
    def threads(self) -> int: ...

    def blocks(self, queue: ChunkQueue) -> Iterator[Block]: ...


class InProcessExecutor:
    """Fits chunks in the calling process, where a debugger or a profiler can follow them."""

    threads = 1

    def __init__(self, job: Job) -> None:
        self._job = job

    def blocks(self, queue: ChunkQueue) -> Iterator[Block]:
        while queue:
            yield run_chunk(self._job, queue.pop())


class Stages:
    """One run of a study. The cube is the only record of progress, so any stage can run again."""

    def __init__(self, plan: Plan, writer: CubeWriter, executor: Executor, progress: bool) -> None:
        self._job, self._writer, self._executor = plan.job, writer, executor
        self._progress = progress
        self.path = writer.path

    def plan(self) -> None:
        """Make room in the cube for every replication."""
        self._writer.lay_out()

    def compute(self, report: Callable[[float], None] = lambda share: None) -> None:
        """Fit what is missing, and store each block as it arrives."""
        cells = self._job.cells
        missing = (self._writer.missing(cell.index) for cell in cells)
        queue = ChunkQueue(missing, self._executor.threads)
        done = 0
        with progress_bar(queue.total, self._progress) as advance:
            for block in self._executor.blocks(queue):
                cell, start, stop = block.chunk
                self._writer.write(cells[cell].index, start, block.arrays)
                queue.observe(block)
                done += stop - start
                advance(stop - start)
                report(done / queue.total)
