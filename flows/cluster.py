"""Connections to Dask: a local cluster of our own, or a scheduler that someone else started."""

import logging
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.metadata import version

import dask.config
from distributed import Client, LocalCluster, as_completed

from ..estimators.errors import InputError
from ..tasks.chunks import Block, Job
from .console import say
from .schedule import ChunkQueue
from .worker import JobHolder, fit_chunk

_LOOPBACK = "127.0.0.1"
_CHUNKS_PER_THREAD = 2  # one running and one waiting, so no worker idles and memory stays flat


class DaskExecutor:
    """Runs a job's chunks as plain Dask futures."""

    def __init__(self, client: Client, holder: str) -> None:
        self._client, self._holder = client, holder

    @property
    def threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def blocks(self, queue: ChunkQueue) -> Iterator[Block]:
        """Finished blocks in any order, with a bounded number of chunks in flight."""
        in_flight = as_completed(loop=self._client.loop)
        while queue or not in_flight.is_empty():
            limit = _CHUNKS_PER_THREAD * self.threads  # workers may come and go
            while queue and in_flight.count() < limit:
                in_flight.add(self._client.submit(fit_chunk, self._holder, queue.pop(), pure=False))
            yield next(in_flight).result()


@contextmanager
def executor_on(client: Client, job: Job) -> Iterator[DaskExecutor]:
    """Send the job to the workers, and take it away afterwards."""
    holder = f"panelcube-{uuid.uuid4().hex}"
    client.register_plugin(JobHolder(job), name=holder)
    try:
        yield DaskExecutor(client, holder)
    finally:
        if client.status == "running":
            with suppress(OSError):  # a scheduler that is lost took the job with it
                client.unregister_worker_plugin(holder)


@contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    """Worker processes of one thread each, reachable on the loopback address only."""
    # Dask's default of trimming memory after each free slows NumPy's many small allocations.
    untrimmed = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28}
    with (
        _restored_environment(),
        _main_module_hidden(),
        dask.config.set(untrimmed),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=None,
            preload=[fit_chunk.__module__],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def remote_cluster(address: str) -> Iterator[Client]:
    """A running cluster whose workers have this release of panelcube."""
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at '{address}': {error}") from None
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {address}.")
            client.wait_for_workers(1)
        for worker, found in client.run(version, "panelcube", on_error="return").items():
            if found != version("panelcube"):
                has = f"panelcube {found}" if isinstance(found, str) else "no panelcube"
                raise InputError(f"The worker {worker} has {has}; this is {version('panelcube')}.")
        yield client


@contextmanager
def _restored_environment() -> Iterator[None]:
    """Dask sets variables for its workers in this process's environment. Take them out again."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new workers from importing the user's script, so that it needs no main guard.

    ``multiprocessing`` runs the main module again in each child, unless its spec is named
    ``__main__``.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
