"""What this process must arrange while Dask starts worker processes from it."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C, since Dask cannot close a cluster that is half started.

    Workers inherit the blocked signal, so a terminal's Ctrl-C reaches the flow alone.
    """
    if threading.current_thread() is not threading.main_thread() or sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # now, because starting it unblocks the signal
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if callable(signal.getsignal(number))
    }
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


@contextmanager
def starting_workers() -> Iterator[None]:
    """For the life of a cluster, since it may start a worker at any time."""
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
