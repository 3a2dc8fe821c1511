"""The stages of a run. The Prefect flow and ``--direct`` call the same ones."""

from collections.abc import Callable, Collection, Iterator
from typing import Protocol

import xarray as xr

from ..storage.errors import RunError
from ..storage.writer import CubeWriter
from ..tasks.chunks import UNFORESEEN, Job, run_chunk
from ..tasks.units import Block
from .agenda import Agenda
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
    __slots__ = ("_executor", "_plan", "_progress", "_recompute", "_writer", "path", "summary")

    def __init__(
        self,
        plan: Plan,
        writer: CubeWriter,
        executor: Executor,
        progress: bool,
        recompute: Collection[str] = (),
    ) -> None:
        self._plan, self._writer, self._executor, self._progress = plan, writer, executor, progress
        self._recompute = recompute  # the labels of outdated estimators
        self.path = writer.path
        self.summary: xr.Dataset | None = None  # once a flow has published it

    def plan(self) -> None:
        """Make room in the cube for every fit."""
        self._writer.revise(discard=self._recompute)
        self._writer.lay_out(stale=lambda message: message.startswith(UNFORESEEN))

    def compute(self, report: Callable[[float], None] = lambda share: None) -> None:
        """Fit what is missing, and store each block as it arrives."""
        agenda = Agenda(self._plan, self._writer)
        queue, done = ChunkQueue(agenda.begin()), 0
        with progress_bar(queue.total + agenda.possible, self._progress) as show:
            for block in self._executor.blocks(queue):
                cell, start, stop, estimators = block.chunk
                self._writer.write(
                    self._plan.job.cells[cell].index, start, block.arrays, estimators
                )
                queue.observe(block)
                queue.extend(agenda.after(block.chunk))
                done, total = done + stop - start, queue.total + agenda.possible
                show(done, total)
                report(done / total)
