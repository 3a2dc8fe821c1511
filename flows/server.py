"""The Prefect server for a run: the one the user configured, or a temporary one."""

import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..estimators.errors import InputError
from ..storage.errors import RunError
from .console import say
from .stages import Stages

# Defaults only: a variable that the user has set is left alone.
_DEFAULTS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_DEPLOYMENTS_CLEAR_SCHEDULES_ON_EMPTY": "true",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",  # the flows report their own errors
}
_STARTUP_SECONDS = 300  # the first start on a machine also creates Prefect's database
_SHUTDOWN_SECONDS = 5


def set_defaults() -> None:
    """Prefect reads these when it is first imported."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)


@contextmanager
def prefect_runner() -> Iterator[Callable[[Stages], None]]:
    """Yield a function that runs stages as a flow.

    A temporary server starts in the background, and only that function waits for it.
    """
    set_defaults()
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    with ExitStack() as stack:
        if configured := get_current_settings().api.url:
            _check_reachable(configured, "Start it, unset PREFECT_API_URL, or run with --direct.")
        else:
            wait_for_url = stack.enter_context(_temporary_server())

        def run(stages: Stages) -> None:
            import httpx

            from .study_flow import study_flow

            with temporary_settings({PREFECT_API_URL: configured or wait_for_url()}):
                try:
                    study_flow.with_options(flow_run_name=_run_name(stages.path.name))(stages)
                except httpx.TransportError:
                    raise RunError(
                        "Lost the Prefect server. The cube keeps what was finished: run the study "
                        "again to resume."
                    ) from None
                finally:
                    _flush()

        yield run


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
    with _temporary_server(str(port)) as wait_for_url:
        url = wait_for_url()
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
                outside_the_loop.submit(worker.drain_all, _SHUTDOWN_SECONDS, at_exit=True).result()


@contextmanager
def _temporary_server(*arguments: str) -> Iterator[Callable[[], str]]:
    """Start ``temporary_server``, and yield a function that waits for its address."""
    from prefect.settings import get_current_settings

    settings = get_current_settings().to_environment_variables(exclude_unset=True)
    script = Path(__file__).with_name("temporary_server.py")
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", str(script), *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            env={**os.environ, **settings},
            start_new_session=True,  # it must outlive a Ctrl-C, to record how the flow ended
        )
        assert process.stdin is not None and process.stdout is not None
        lifeline, announcements = process.stdin, process.stdout

        def wait_for_url() -> str:
            timer = threading.Timer(_STARTUP_SECONDS, process.kill)
            timer.start()
            try:
                url = next((line for line in announcements if line.startswith("http://")), None)
            finally:
                timer.cancel()
            if url is None:
                log.seek(0)
                raise RunError(
                    "The temporary Prefect server did not start; --direct runs without it. "
                    f"It reported:\n{log.read()[-2000:]}"
                )
            return url.strip()

        try:
            yield wait_for_url
        finally:
            lifeline.close()
            with suppress(subprocess.TimeoutExpired):  # it will finish on its own
                process.wait(_SHUTDOWN_SECONDS)
            announcements.close()
