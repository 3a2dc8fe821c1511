"""Ending a sandbox, with all that its fits started, when its parent goes away."""

import os
import select
import signal


def watch_parent() -> None:
    """Fork a watcher, since a thread could not act while a fit holds the interpreter's lock.

    It waits for standard input to lose its writer, or for this process to end.
    """
    if not hasattr(os, "fork"):
        return
    ended, held = os.pipe()
    if os.fork():
        os.close(ended)
        return
    try:
        for descriptor in (held, 1, 2):
            os.close(descriptor)
        poll = select.poll()
        for descriptor in (0, ended):
            poll.register(descriptor, select.POLLHUP)
        poll.poll()
    finally:
        os.killpg(0, signal.SIGKILL)
