"""A script that serves Prefect's API on a free loopback port until its standard input closes.

Prefect's own temporary server outlives a parent that is killed. This one cannot, since the system
closes the pipe. It prints its address when it is ready, and keeps runs in Prefect's usual database.
"""

import os
import socket
import sys
import threading
import time

_GRACE_SECONDS = 60  # enough to finish a database migration, which must not be cut short


def main() -> None:
    os.environ["PREFECT_UI_ENABLED"] = "false"
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    listener = socket.create_server(("127.0.0.1", 0))
    # Two servers that start together would both try to create the database.
    starting = FileLock(get_current_settings().home / "panelcube-startup.lock")

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with starting:
                await super().startup(sockets)
            if self.started and not self.should_exit:
                print(f"http://127.0.0.1:{listener.getsockname()[1]}/api", flush=True)

    app = create_app(ephemeral=True, final=True)
    server = Server(
        uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=2)
    )

    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.should_exit = True
        time.sleep(_GRACE_SECONDS)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    server.run([listener])
    os._exit(0)  # all is stored, and tearing down the interpreter would take seconds


if __name__ == "__main__":
    main()
