"""Fitting in a child process, so that a fit can hang, swell or crash without taking its worker.

The child notes in shared memory which fit it is on. When one is stopped or dies, a new child does
the chunk again and passes that fit over. Fits depend on nothing but their seeds, so the others come
out the same.
"""

import mmap
import os
import pickle
import signal
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from .units import Block, Chunk

MARK = struct.Struct("qq?")  # replication, estimator, and whether kernels are being compiled
Fit = tuple[int, int]
IDLE: Fit = (-1, -1)

_OVER_LIMIT = "The fit was stopped at its limit of "
_SECONDS_BETWEEN_LOOKS = 0.25
_MOST_FALSE_STARTS = 3
# Dask has its workers trim memory after each free, which slows NumPy's many small allocations.
# With either threshold set, glibc no longer adapts the other, and would map each large array anew.
ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


@dataclass(frozen=True)
class Limits:
    """What one fit may take. Without ``memory``, it is whatever its worker has."""

    seconds: float = 3600.0
    memory: int | None = None

    @property
    def too_long(self) -> str:
        return f"{_OVER_LIMIT}{self.seconds:g} s. To try it again, raise 'seconds' in [limits]."

    @property
    def too_large(self) -> str:
        size = "its worker's memory" if self.memory is None else f"{self.memory / 1e9:g} GB"
        return f"{_OVER_LIMIT}{size}. To try it again, raise 'memory' in [limits]."

    def reopens(self, message: str) -> bool:
        """Whether a fit that failed so was stopped by a limit that has been raised since."""
        if not message.startswith(_OVER_LIMIT) or message in (self.too_long, self.too_large):
            return False
        amount, unit = message.removeprefix(_OVER_LIMIT).split()[:2]
        if unit == "s.":
            return self.seconds > float(amount)
        return unit != "GB." or self.memory is None or self.memory > 1e9 * float(amount)


class Sandbox:
    """Runs one chunk at a time of a pickled job. Its child starts at once, and loads meanwhile.

    In place of a job there may be a function, which is called with each request and a ``Gate``.
    """

    def __init__(self, job: bytes, limits: Limits, available_memory: int) -> None:
        self._job, self._limits = job, limits
        self._memory = limits.memory or available_memory
        self._closed = False
        self._child = self._start()

    def run(self, chunk: Chunk) -> Block:
        began = time.perf_counter()
        reply, restarted = self.answer(chunk)
        block: Block = reply
        # The time lost counts, or a cell whose fits hang would look cheap.
        return block._replace(seconds=time.perf_counter() - began) if restarted else block

    def answer(self, request: Any) -> tuple[Any, bool]:
        """The child's reply, and whether it took more than one child to get it."""
        passed_over: dict[Fit, str] = {}
        strikes: Counter[Fit] = Counter()
        while not self._closed:
            reply = self._child.ask((request, passed_over))
            overrun = self._watch(reply)
            if overrun is None and reply.done() and reply.exception() is None:
                outcome = reply.result()
                if isinstance(outcome, Exception):
                    raise outcome
                return outcome, bool(strikes)
            ending = self._child.stop()
            fit, reason = overrun or (self._child.mark()[0], f"The fit crashed: it {ending}.")
            strikes[fit] += 1
            if fit == IDLE and strikes[fit] == _MOST_FALSE_STARTS:
                raise ChildProcessError(f"The process for its fits {ending}.")
            # A first death may be another's doing, and memory may be what earlier fits left.
            if strikes[fit] > 1 or reason == self._limits.too_long:
                passed_over[fit] = reason
            if not self._closed:
                self._child = self._start()
        self._child.stop()
        raise InterruptedError("The run has ended.")

    def close(self) -> None:
        """Stop at once, even from another thread and in the middle of a fit."""
        self._closed = True
        self._child.stop()

    def _start(self) -> "_Child":
        try:
            return _Child(self._job)
        except OSError as error:
            raise ChildProcessError(f"The process for its fits did not start: {error}.") from None

    def _watch(self, reply: Future[Any]) -> tuple[Fit, str] | None:
        """Wait for the reply or the child's death. If a fit passes a limit first, say which."""
        watched, spent, clock = IDLE, 0.0, time.monotonic()
        while not wait([reply], _SECONDS_BETWEEN_LOOKS).done and not self._closed:
            (fit, compiling), before, clock = self._child.mark(), clock, time.monotonic()
            if fit != watched:
                watched, spent = fit, 0.0
            elif fit != IDLE and not compiling:
                # A long gap means that the worker was suspended, which is not the fit's fault.
                spent += min(clock - before, 2 * _SECONDS_BETWEEN_LOOKS)
                if spent > self._limits.seconds:
                    return fit, self._limits.too_long
                if self._child.memory() > self._memory:
                    return fit, self._limits.too_large
        return None


class _Child:
    """A process that runs ``sandboxed``, and ends when this one does."""

    def __init__(self, job: bytes) -> None:
        descriptor, self._mark_file = tempfile.mkstemp(prefix="panelcube-")
        with os.fdopen(descriptor, "r+b", buffering=0) as file:
            file.write(MARK.pack(*IDLE, False))
            self._mark = mmap.mmap(descriptor, MARK.size)
        start = (
            "import gc, sys; gc.disable(); sys.path[:] = sys.argv[2:]; "
            f"import {__package__}.lifeline as s; s.watch_parent(); "
            f"import {__package__}.sandboxed as s"
        )
        self._process = subprocess.Popen(
            [sys.executable, "-c", f"{start}; s.serve()", self._mark_file, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ENVIRONMENT,
            start_new_session=True,  # a terminal's Ctrl-C must not look like a crash
        )
        self._pipes = ThreadPoolExecutor(1)
        self._pipes.submit(self._send, job)

    def ask(self, request: Any) -> Future[Any]:
        def exchange() -> Any:
            self._send(request)
            return pickle.load(self._process.stdout)  # type: ignore[arg-type]

        return self._pipes.submit(exchange)

    def mark(self) -> tuple[Fit, bool]:
        replication, column, compiling = MARK.unpack(self._mark[:])
        return (replication, column), compiling

    def memory(self) -> int:
        try:
            return int(psutil.Process(self._process.pid).memory_info().rss)
        except psutil.Error:
            return 0

    def stop(self) -> str:
        """End the process, with any that a fit started, and say how it ended."""
        if self._process.returncode is None and hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        code = self._process.wait()
        self._pipes.shutdown(wait=False)
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()  # type: ignore[union-attr]
        with suppress(OSError):
            Path(self._mark_file).unlink()
        if code >= 0:
            return f"exited with code {code}"
        hint = ", as when memory runs out" if code == -signal.SIGKILL else ""
        return f"ended with signal {-code} ({signal.strsignal(-code)}){hint}"

    def _send(self, message: Any) -> None:
        assert self._process.stdin is not None
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()
