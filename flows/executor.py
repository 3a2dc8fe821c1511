"""Running a job's chunks on a Dask cluster whose workers come and go."""

import time
import uuid
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import version
from queue import Empty, SimpleQueue
from typing import NamedTuple

import cloudpickle
from distributed import Client, Future, KilledWorker

from ..tasks.units import Block, Chunk
from .chunking import ChunkQueue
from .console import say
from .plan import Plan
from .stages import ClusterError
from .worker import Custodian, JobHolder, fit_chunk, mismatch

# Chunks in flight for each thread: one running and one waiting, so that no worker idles and the
# flow's memory stays flat. It is also enough waiting work for an adaptive cluster to grow.
_BACKLOG = 2
_SECONDS_BETWEEN_COUNTS = 2.0
_PATIENCE_SECONDS = 10.0
_MOST_RESUBMISSIONS = 10


class Connection(NamedTuple):
    client: Client
    most_workers: int = 1
    """How many workers an adaptive cluster should find work waiting for."""


class DaskExecutor:
    """Runs a job's chunks as plain Dask futures."""

    def __init__(self, connection: Connection, holder: str) -> None:
        self._connection, self._client, self._holder = connection, connection.client, holder
        self._threads, self._counted = 0, -float("inf")
        self._last_staffed: float | None = time.monotonic()

    def blocks(self, queue: ChunkQueue) -> Iterator[Block]:
        """Finished blocks in any order."""
        finished: SimpleQueue[Future[Block]] = SimpleQueue()
        in_flight: dict[Future[Block], Chunk] = {}
        resubmitted: Counter[Chunk] = Counter()

        def submit(chunk: Chunk) -> None:
            future = self._client.submit(fit_chunk, self._holder, chunk, pure=False)
            in_flight[future] = chunk
            future.add_done_callback(finished.put)

        with _watching(self._client):
            while queue or in_flight:
                threads = max(self._count_threads(), self._connection.most_workers)
                while queue and len(in_flight) < _BACKLOG * threads:
                    submit(queue.pop(threads))
                try:
                    future = finished.get(timeout=_SECONDS_BETWEEN_COUNTS)
                except Empty:
                    continue
                chunk = in_flight.pop(future)
                try:
                    yield future.result()
                except (KilledWorker, InterruptedError):  # the second, if it was told to close
                    resubmitted[chunk] += 1
                    if resubmitted[chunk] > _MOST_RESUBMISSIONS:
                        raise ClusterError(
                            "Workers keep dying; their logs say why. Run the study again to resume."
                        ) from None
                    submit(chunk)

    def _count_threads(self) -> int:
        if self._client.status != "running":
            raise ConnectionError
        now = time.monotonic()
        if now - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._threads, self._counted = sum(self._client.nthreads().values()), now
        if self._threads:
            self._last_staffed = now
        elif self._last_staffed is not None and now - self._last_staffed > _PATIENCE_SECONDS:
            say("No worker is left. Waiting for one to join.")
            self._last_staffed = None
        return self._threads


@contextmanager
def executor_on(connection: Connection, plan: Plan) -> Iterator[DaskExecutor]:
    """Send the job to the workers, and take it away afterwards."""
    client, holder = connection.client, f"panelcube-{uuid.uuid4().hex}"
    try:
        with _watching(client):
            _check_versions(client)
            client.register_plugin(Custodian(holder, client.id), name=holder)
            client.register_plugin(JobHolder(cloudpickle.dumps(plan.job), plan.limits), name=holder)
        yield DaskExecutor(connection, holder)
    finally:
        for remove in (client.unregister_worker_plugin, client.unregister_scheduler_plugin):
            if client.status == "running":
                with suppress(OSError, ValueError):  # it never arrived, or went with the scheduler
                    remove(holder)


def _check_versions(client: Client) -> None:
    """Wait for a first worker. One that joins later is checked when the job reaches it."""
    try:
        found = {"The scheduler": client.run_on_scheduler(version, "panelcube")}
    except ImportError:
        found = {"The scheduler": None}
    if not client.nthreads():
        say("Waiting for a worker to join.")
        client.submit(int, pure=False).result()  # an adaptive cluster starts none without a task
    for worker, release in client.run(version, "panelcube", on_error="return").items():
        if not isinstance(release, OSError):  # a worker that has just died has no version
            found[f"The worker {worker}"] = release
    for who, release in found.items():
        if refusal := mismatch(who, release, version("panelcube")):
            raise refusal


@contextmanager
def _watching(client: Client) -> Iterator[None]:
    """Dask reports a lost scheduler in many ways, depending on what it was doing."""
    address = client.scheduler.address if client.scheduler else "its address"
    try:
        yield
    except ClusterError:
        raise
    except ChildProcessError as error:
        raise ClusterError(f"A worker could not run the study. {error}") from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError | CancelledError):
            raise
        raise ClusterError(
            f"Lost the Dask scheduler at {address}. The cube keeps what was finished: run the "
            "study again to resume."
        ) from None
