"""Real processes, on the loopback address only."""

import os
import socket
import socketserver
import ssl
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import httpx
import psutil

PYTHON = [sys.executable, "-P"]
PANELCUBE = [*PYTHON, "-m", "panelcube"]
_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # unused, but httpx would load one for each request


def quickly(module):
    """Like ``python -m``, without the seconds that the garbage collector spends on imports."""
    start = f"runpy.run_module({module!r}, run_name='__main__')"
    return [*PYTHON, "-c", f"import gc, runpy; gc.set_threshold(10**6); {start}"]


def run(command, **options):
    command = [str(part) for part in command]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)


def succeed(command, **options):
    done = run(command, **options)
    assert done.returncode == 0, done.stderr
    return done


@contextmanager
def background(command, **options):
    """A process that is killed afterwards, with all that it started."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with psutil.Popen([str(part) for part in command], **options) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for member in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


def wait_for(condition, seconds=180, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return found


def alive(processes):
    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if running(process)]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def hanging_up(address):
    """Accept connections there and close them, as a proxy does whose server has gone."""

    class Server(socketserver.TCPServer):
        allow_reuse_address = True

    with Server(address, socketserver.BaseRequestHandler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def call_prefect(verb, url, **content):
    """While its database is busy the server answers 503, and expects another try."""
    for _ in range(100):
        response = httpx.request(verb, url, trust_env=False, verify=_TLS, timeout=60, **content)
        if response.status_code != 503:
            break
        time.sleep(0.2)
    return response.raise_for_status()


def ask_prefect(api, what):
    """All of a server's flow runs, artifacts or the like; None while it is not up."""
    with suppress(httpx.TransportError):
        return call_prefect("POST", f"{api}/{what}/filter").json()
    return None


@contextmanager
def prefect_server():
    """A real ``prefect server start``. Yields its API's address."""
    port = free_port()
    api = f"http://127.0.0.1:{port}/api"
    flags = ["--host", "127.0.0.1", "--port", port, "--no-ui", "--analytics-off"]
    unused = {  # each would poll for as long as the test runs
        f"PREFECT_SERVER_SERVICES_{service}_ENABLED": "false"
        for service in ("TRIGGERS", "FOREMAN", "PAUSE_EXPIRATIONS")
    }
    command = [*quickly("prefect"), "server", "start", *flags]
    with background(command, env=os.environ | unused):
        wait_for(lambda: ask_prefect(api, "flows") is not None, pause=0.5)
        yield api
