"""Importing large libraries, on which the garbage collector would spend as long again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event

# The count of frozen objects cannot tell: Python 3.12 starts with some, and a user may freeze more.
_IS_OURS = Event()


def own_process() -> None:
    """Say that this process ends with its command, so that nothing it holds need be collected."""
    _IS_OURS.set()


@contextmanager
def importing() -> Iterator[None]:
    """Pause the collector, since modules hold no garbage.

    After ``own_process`` the objects are then frozen and never searched, not even at exit. A user's
    process is left as it was.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if _IS_OURS.is_set():
            gc.freeze()
        if was_on:
            gc.enable()
