"""Connections to Dask: a cluster that the run starts, or one that someone else started."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Scheduler

from ..estimators.errors import InputError
from ..storage.location import reason
from .executor import Connection
from .settings import Cluster
from .spawning import interrupts_deferred, starting_workers
from .worker import fit_chunk

_LOOPBACK = "127.0.0.1"
# Dask's profiler and monitors serve a dashboard that is not there, and take a tenth of a core.
_UNWATCHED = {
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.tick.interval": "2s",
    "distributed.client.scheduler-info-interval": "60s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.profile.enabled": False,
}
_HEARTBEAT_SECONDS = 10  # a local worker's death shows at once, when its connection closes
_CLIENT_LOGGERS = ("distributed.client", "distributed.batched", "distributed.core")
_ON_LOOPBACK = {
    "host": _LOOPBACK,
    "dashboard_address": f"{_LOOPBACK}:0",  # Dask's default is every interface
    "preload": [fit_chunk.__module__],
    "silence_logs": logging.CRITICAL,
}


@contextmanager
def local_cluster(workers: int) -> Iterator[Connection]:
    """Worker processes of one thread each, reachable on the loopback address only."""
    with starting_workers(), dask.config.set(_UNWATCHED), ExitStack() as stack:
        with interrupts_deferred():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                scheduler_kwargs={"dashboard": False},
                scheduler_sync_interval=60,
                memory_limit=None,
                **_ON_LOOPBACK,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        cluster.sync(_calm, cluster.scheduler)
        yield Connection(client)


async def _calm(scheduler: Scheduler) -> None:
    """Slow what has no setting, since a local scheduler takes its time from the fits' cores."""
    for name in ("idle-timeout", "no-workers-timeout"):
        if check := scheduler.periodic_callbacks.get(name):
            check.stop()

    def heartbeat(**news: Any) -> dict[str, Any]:
        return scheduler.heartbeat_worker(**news) | {"heartbeat-interval": _HEARTBEAT_SECONDS}

    scheduler.handlers["heartbeat_worker"] = heartbeat


@contextmanager
def named_cluster(table: Cluster) -> Iterator[Connection]:
    """The cluster that a study's [cluster] table describes."""
    kind, arguments = table.find_class(), table.arguments
    if kind is LocalCluster:
        defaults: dict[str, Any] = {**_ON_LOOPBACK, "threads_per_worker": 1}
        if "interface" in arguments:
            del defaults["host"]
        if not arguments.get("processes", True):
            del defaults["preload"]
        if table.workers or table.adapt:
            defaults["n_workers"] = 0
        arguments = defaults | arguments
    with ExitStack() as stack:
        stack.enter_context(starting_workers())
        stack.enter_context(_client_silenced())
        try:
            cluster = stack.enter_context(kind(**arguments))
            if table.adapt is not None:
                cluster.adapt(**table.adapt)
            elif table.workers is not None:
                cluster.scale(table.workers)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        except Exception as error:  # whatever a class makes of arguments that it cannot use
            raise InputError(f"Cannot start the cluster {table.type}: {reason(error)}.") from None
        if table.adapt is None:
            if table.workers is None and getattr(cluster, "worker_spec", None) == {}:
                raise InputError("[cluster] starts no worker. Give it 'workers' or 'adapt'.")
            yield Connection(client)
        else:
            yield Connection(client, table.adapt["maximum"])


@contextmanager
def running_cluster(scheduler: Any) -> Iterator[Connection]:
    """The cluster at an address, or behind a client of the caller's, which stays open."""
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("The Dask client must be open, and not asynchronous.")
        yield Connection(scheduler)
        return
    if not isinstance(scheduler, str):
        raise InputError(
            "scheduler must be a distributed.Client or an address, such as 'tcp://127.0.0.1:8786'."
        )
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:  # the last two concern TLS
        raise InputError(
            f"Cannot reach a Dask scheduler at '{scheduler}': {reason(error)}."
        ) from None
    with _client_silenced(), client:
        yield Connection(client)


@contextmanager
def _client_silenced() -> Iterator[None]:
    """A client that loses its scheduler logs pages of tracebacks. The run says it in one line."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _CLIENT_LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
