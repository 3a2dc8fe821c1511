"""The child's side of ``isolation``: requests come on standard input, and blocks go back."""

import gc
import mmap
import os
import pickle
import sys
import threading
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

from numba.core import event

from ..estimators.errors import InputError
from .chunks import run_chunk
from .isolation import IDLE, MARK, Fit


class _Marker(event.Listener):  # type: ignore[misc]
    """Tells the parent which fit is running, and stops its clock while numba compiles."""

    def __init__(self, shared: mmap.mmap) -> None:
        self._shared, self._fit, self._compiling = shared, IDLE, 0

    def enter(self, passed_over: dict[Fit, str], replication: int, column: int) -> str | None:
        self._fit = (replication, column)
        self._publish()
        return passed_over.get(self._fit)

    def on_start(self, _: Any) -> None:
        self._compiling += 1
        self._publish()

    def on_end(self, _: Any) -> None:
        self._compiling -= 1
        self._publish()

    def _publish(self) -> None:
        self._shared[:] = MARK.pack(*self._fit, self._compiling > 0)


def serve() -> None:
    """Run chunks until the parent closes the pipe, or dies."""
    shared = Path(sys.argv[1])
    with shared.open("r+b") as file:
        marker = _Marker(mmap.mmap(file.fileno(), MARK.size))
    with suppress(OSError):  # now, since either side may be killed
        shared.unlink()
    event.register("numba:compiler_lock", marker)
    # The pipes move aside, so that a fit that prints or reads cannot garble them.
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with suppress(OSError):  # if Linux must kill for memory, let it be this and not the worker
        Path("/proc/self/oom_score_adj").write_text("1000")
    requests: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()

    pickled, job = requests.get(), None
    with suppress(Exception):  # it is tried again below, where the error can be reported
        job = pickle.loads(pickled)
    gc.freeze()  # the collector was off for the imports, and need never search them
    gc.enable()
    while True:
        chunk, passed_over = requests.get()
        try:
            job = job or pickle.loads(pickled)
            work = job if callable(job) else partial(run_chunk, job)
            reply: Any = work(chunk, partial(marker.enter, passed_over))
        except InputError as error:
            reply = InputError(str(error))
        except Exception as error:  # as text, since its class may not exist at the other end
            reply = ChildProcessError(f"{type(error).__name__}: {error}")
            traceback.print_exc()
        marker.enter({}, *IDLE)
        sys.stdout.flush()
        pickle.dump(reply, replies)
        replies.flush()


def _listen(incoming: IO[bytes], requests: SimpleQueue[Any]) -> None:
    try:
        while True:
            requests.put(pickle.load(incoming))
    finally:
        os._exit(0)
