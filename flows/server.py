"""The Prefect server for a run: the one the user configured, or a temporary one."""

import os
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from ..estimators.errors import InputError
from ..storage.errors import RunError
from .console import say
from .imports import importing
from .server_process import (
    SHUTDOWN_SECONDS,
    ServerProcess,
    head_start,
    server_process,
    set_defaults,
)
from .stages import Stages


@contextmanager
def prefect_runner(server: ServerProcess | None) -> Iterator[Callable[[Stages], None]]:
    """Yield a function that runs stages as a flow.

    A temporary server starts in the background, unless it has already, and only that function
    waits for it.
    """
    set_defaults()
    configured = cache(_configured_url)
    with ExitStack() as stack:
        server = server or stack.enter_context(head_start())
        if server is None and not configured():
            server = stack.enter_context(server_process())

        def run(stages: Stages) -> None:
            with importing():
                import httpx
                from prefect.settings import PREFECT_API_URL, temporary_settings

                from .study_flow import study_flow

            url = configured() or (server and server.wait_for_url())
            with temporary_settings({PREFECT_API_URL: url}):
                try:
                    study_flow.with_options(flow_run_name=_run_name(stages.path.name))(stages)
                except httpx.TransportError:
                    _flush()
                    say("")  # Prefect does not end the line in which it says that logs were lost
                    raise RunError(
                        "Lost the Prefect server. The cube keeps what was finished: run the study "
                        "again to resume."
                    ) from None
                finally:
                    _flush()
            if server is not None:
                server.dismiss()

        yield run


def _configured_url() -> str | None:
    with importing():
        from prefect.settings import get_current_settings

    if url := get_current_settings().api.url:
        _check_reachable(url, "Start it, unset PREFECT_API_URL, or run with --direct.")
    return url


@contextmanager
def lasting_server() -> Iterator[str]:
    """Use the configured server, or start one that schedules runs. Yields its address, to show."""
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    settings = get_current_settings()
    if settings.api.url:
        _check_reachable(settings.api.url, "Start it, or unset PREFECT_API_URL.")
        yield _without_password(settings.api.url)
        return
    port = settings.server.api.port
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise InputError(
            f"Cannot start a Prefect server on port {port}: {os.strerror(error.errno or 0)}. Name "
            "a running one in PREFECT_API_URL, or another port in PREFECT_SERVER_API_PORT."
        ) from None
    say("Starting a Prefect server.")
    with server_process(str(port)) as server:
        url = server.wait_for_url()
        with temporary_settings({PREFECT_API_URL: url}):
            yield url.removesuffix("/api")


def _without_password(url: str) -> str:
    return url.rpartition("@")[2]


def _run_name(cube: str) -> str:
    return Path(cube).stem.replace("{", "{{").replace("}", "}}")  # Prefect takes it as a template


def _check_reachable(url: str, advice: str) -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        problem = client.api_healthcheck()
    if problem is not None:
        raise InputError(
            f"Cannot reach the Prefect server at {_without_password(url)} "
            f"({type(problem).__name__}). {advice}"
        )


def _flush() -> None:
    """Deliver the logs and task states that Prefect sends in the background."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    # Under a notebook's event loop, Prefect would return a coroutine and deliver nothing.
    with ThreadPoolExecutor(1) as outside_the_loop:
        for worker in (EventsWorker, APILogWorker):
            with suppress(TimeoutError):
                outside_the_loop.submit(worker.drain_all, SHUTDOWN_SECONDS, at_exit=True).result()
