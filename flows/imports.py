"""Importing large libraries, on which the garbage collector would spend as long again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """Pause the collector, since modules hold no garbage.

    In a process that has frozen its objects, as the command line does, the new ones join them and
    are never searched, not even at exit. A user's own process is left as it was.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if gc.get_freeze_count():
            gc.freeze()
        if was_on:
            gc.enable()
