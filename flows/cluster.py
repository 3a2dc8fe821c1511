"""Connections to Dask: a cluster that the run starts, or one that someone else started."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

from distributed import Client, LocalCluster

from ..estimators.errors import InputError
from ..storage.location import reason
from .executor import Connection
from .settings import Cluster
from .worker import fit_chunk

_LOOPBACK = "127.0.0.1"
_BACKLOG = 2  # one chunk running and one waiting, so no worker idles
_ELASTIC_BACKLOG = 4  # Dask adds workers only while each has five seconds of work waiting
_ON_LOOPBACK = {
    "host": _LOOPBACK,
    "dashboard_address": f"{_LOOPBACK}:0",  # Dask's default is every interface
    "preload": [fit_chunk.__module__],
    "silence_logs": logging.CRITICAL,
}


@contextmanager
def local_cluster(workers: int) -> Iterator[Connection]:
    """Worker processes of one thread each, reachable on the loopback address only."""
    with (
        _starting_workers(),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            scheduler_kwargs={"dashboard": False},
            memory_limit=None,
            **_ON_LOOPBACK,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Connection(client, _BACKLOG)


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
        stack.enter_context(_starting_workers())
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
            yield Connection(client, _BACKLOG)
        else:
            yield Connection(client, _ELASTIC_BACKLOG, table.adapt["maximum"])


@contextmanager
def running_cluster(scheduler: Any) -> Iterator[Connection]:
    """The cluster at an address, or behind a client of the caller's, which stays open."""
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("The Dask client must be open, and not asynchronous.")
        yield Connection(scheduler, _ELASTIC_BACKLOG)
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
        yield Connection(client, _ELASTIC_BACKLOG)


@contextmanager
def _client_silenced() -> Iterator[None]:
    """A client that loses its scheduler logs pages of tracebacks. The run says it in one line."""
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _starting_workers() -> Iterator[None]:
    with _restored_environment(), _main_module_hidden():
        yield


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
