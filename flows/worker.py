"""The part of the pipeline that lives on a Dask cluster. It never imports Prefect."""

import asyncio
import gc
import signal
from importlib.metadata import version
from queue import SimpleQueue

from distributed import Scheduler, SchedulerPlugin, Worker, WorkerPlugin, get_worker
from distributed.system import MEMORY_LIMIT

from ..estimators.errors import InputError
from ..tasks.isolation import Limits, Sandbox
from ..tasks.units import Block, Chunk

MEMORY_OF_MACHINE = int(0.8 * MEMORY_LIMIT)  # that a fit may take


class JobHolder(WorkerPlugin):
    """Keeps a pickled job, data included, on every worker, with a sandbox for each thread.

    The scheduler sends a plugin once to each worker, also to one that joins late or restarts.
    Scattered data would die with the workers that held it.
    """

    def __init__(self, job: bytes, limits: Limits) -> None:
        self._job, self._limits, self._version = job, limits, version("panelcube")

    def setup(self, worker: Worker) -> None:
        self._refusal = mismatch(
            f"The worker {worker.address}", version("panelcube"), self._version
        )
        memory = worker.memory_manager.memory_limit or MEMORY_OF_MACHINE
        count = 0 if self._refusal else worker.state.nthreads
        self._sandboxes = [Sandbox(self._job, self._limits, memory) for _ in range(count)]
        self._idle: SimpleQueue[Sandbox] = SimpleQueue()
        for sandbox in self._sandboxes:
            self._idle.put(sandbox)

    def teardown(self, worker: Worker) -> None:
        for sandbox in self._sandboxes:
            sandbox.close()

    def fit(self, chunk: Chunk) -> Block:
        if self._refusal:
            raise self._refusal
        sandbox = self._idle.get()
        try:
            return sandbox.run(chunk)
        finally:
            self._idle.put(sandbox)


class Custodian(SchedulerPlugin):
    """Takes a job off a shared cluster when its flow goes away without doing so."""

    def __init__(self, holder: str, client: str) -> None:
        self._holder, self._client = holder, client

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self._holder)
            if self._holder in scheduler.worker_plugins:
                removal = scheduler.unregister_worker_plugin(None, self._holder)
                self._removal = asyncio.ensure_future(removal)


def mismatch(who: str, found: object, wanted: str) -> InputError | None:
    """The refusal of a process whose release of panelcube is not the flow's."""
    has = f"panelcube {found}" if isinstance(found, str) else "no panelcube"
    return None if found == wanted else InputError(f"{who} has {has}; this is {wanted}.")


def dask_setup(worker: Worker) -> None:
    """Runs in a local worker as it starts. Ctrl-C reaches it too, but the flow stops it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # or it would search its modules for garbage, and the run would wait for that


def fit_chunk(holder: str, chunk: Chunk) -> Block:
    """The Dask task."""
    plugin = get_worker().plugins.get(holder)
    if not isinstance(plugin, JobHolder):
        raise InterruptedError("The worker is closing, and has dropped the job.")
    return plugin.fit(chunk)
