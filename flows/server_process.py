"""Starting and stopping ``temporary_server``. This imports nothing large, so it can come first."""

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..storage.errors import RunError

# Defaults only: a variable that the user has set is left alone.
_DEFAULTS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_DEPLOYMENTS_CLEAR_SCHEDULES_ON_EMPTY": "true",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",  # the flows report their own errors
    "PREFECT_INTERNAL_LOGGING_LEVEL": "CRITICAL",  # or a lost server gives a line for each event
}
_STARTUP_SECONDS = 300  # the first start on a machine also creates Prefect's database
SHUTDOWN_SECONDS = 5


def set_defaults() -> None:
    """Prefect reads these when it is first imported."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)


class ServerProcess:
    """A Prefect server that is starting in the background."""

    def __init__(self, process: "subprocess.Popen[str]", log: IO[str]) -> None:
        self._process, self._log = process, log

    def wait_for_url(self) -> str:
        timer = threading.Timer(_STARTUP_SECONDS, self._process.kill)
        timer.start()
        try:
            lines = self._process.stdout or ()
            url = next((line for line in lines if line.startswith("http://")), None)
        finally:
            timer.cancel()
        if url is None:
            self._log.seek(0)
            raise RunError(
                "The temporary Prefect server did not start; --direct runs without it. "
                f"It reported:\n{self._log.read()[-2000:]}"
            )
        return url.strip()

    def dismiss(self) -> None:
        """Have it store what it holds and end, without waiting for that."""
        assert self._process.stdin is not None
        self._process.stdin.close()


@contextmanager
def server_process(*arguments: str) -> Iterator[ServerProcess]:
    settings = {}
    if "prefect" in sys.modules:  # otherwise it finds the same settings as this process will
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
        assert process.stdout is not None
        server = ServerProcess(process, log)
        try:
            yield server
        finally:
            server.dismiss()
            with suppress(subprocess.TimeoutExpired):  # it will finish on its own
                process.wait(SHUTDOWN_SECONDS)
            process.stdout.close()


@contextmanager
def head_start(wanted: bool = True) -> Iterator[ServerProcess | None]:
    """Start a run's server while the run is still loading, unless one may be configured.

    To read Prefect's profiles takes a second. So the server does that, and ends if they name one.
    """
    if not wanted or "prefect" in sys.modules or os.environ.get("PREFECT_API_URL"):
        yield None
        return
    set_defaults()
    with server_process() as server:
        yield server
