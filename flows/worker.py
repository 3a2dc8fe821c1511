"""The part of the pipeline that lives on a Dask worker. It never imports Prefect."""

import signal

from distributed import Worker, WorkerPlugin, get_worker

from ..tasks.chunks import Block, Chunk, Job, run_chunk


class JobHolder(WorkerPlugin):
    """Keeps a job, data included, on every worker.

    The scheduler sends a plugin once to each worker, also to one that joins late or restarts.
    Scattered data would die with the workers that held it.
    """

    def __init__(self, job: Job) -> None:
        self.job = job


def dask_setup(worker: Worker) -> None:
    """Runs in a local worker as it starts. Ctrl-C reaches it too, but the flow stops it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def fit_chunk(holder: str, chunk: Chunk) -> Block:
    """The Dask task."""
    plugin = get_worker().plugins[holder]
    assert isinstance(plugin, JobHolder)
    return run_chunk(plugin.job, chunk)
