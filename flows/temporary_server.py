"""A script that serves Prefect's API on a loopback port until its standard input closes.

Prefect's own temporary server outlives a parent that is killed. This one cannot, since the system
closes the pipe. It prints its address when it is ready, and keeps runs in Prefect's usual database.
Given a port, it also schedules runs and serves Prefect's pages.
"""

import gc
import os
import socket
import sys
import threading
import time
from contextlib import nullcontext
from typing import Any

_GRACE_SECONDS = 60  # enough to finish a database migration, which must not be cut short
# A server that records one run needs no pages and no blocks. The note that blocks were registered
# must go too, or a later `prefect server start` would trust it.
_FOR_ONE_RUN = {
    "PREFECT_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
}


def main(port: int | None) -> None:
    running: list[Any] = []  # the server, once it has touched the database
    dismissed = threading.Event()

    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        for server in running:
            server.should_exit = True
            dismissed.set()
            time.sleep(_GRACE_SECONDS)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    listener = socket.create_server(("127.0.0.1", port or 0))
    origin = f"http://127.0.0.1:{listener.getsockname()[1]}"
    if port is None:
        os.environ.update(_FOR_ONE_RUN)
        os.environ.setdefault("PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED", "false")  # they poll
    os.environ.setdefault("PREFECT_UI_API_URL", "/api")
    # By default Prefect would take orders from any page that is open in the user's browser.
    os.environ.setdefault("PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS", origin)
    gc.disable()  # what is made from here until the server is up lasts as long as the process
    from prefect.settings import get_current_settings

    if port is None and get_current_settings().api.url:
        os._exit(0)  # the run will use that server
    import asyncio

    import uvicorn
    from filelock import FileLock
    from prefect.server.api import server as api

    if port is None:
        # The worker that tidies the database polls many times a second, and has no setting. The
        # next lasting server will do its chores.
        vars(api)["background_worker"] = lambda *_, **__: nullcontext()

    # Two servers that start together would both try to create the database.
    starting = FileLock(get_current_settings().home / "panelcube-startup.lock")

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with starting:
                running.append(self)
                await super().startup(sockets)
            gc.freeze()
            gc.enable()
            if self.started and not self.should_exit:
                print(f"{origin}/api", flush=True)

        async def main_loop(self) -> None:
            while not await self.on_tick(0):  # once a second, in place of ten times
                await asyncio.to_thread(dismissed.wait, 1)

    app = api.create_app(ephemeral=port is None)
    settings = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=2)
    Server(settings).run([listener])
    os._exit(0)  # all is stored, and tearing down the interpreter would take seconds


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else None)
