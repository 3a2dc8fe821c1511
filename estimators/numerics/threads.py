"""Sharing one fit among threads.

How work is cut depends on the data alone, and partial sums are added in one order, so a fit gives
the same bits with any number of threads. For the same reason BLAS gets one thread.
"""

import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from ..arrays import BATCH_ROWS, Floats, Ints

Part = TypeVar("Part")
Found = TypeVar("Found")
_MOST_PARTS = 256


class _Team(NamedTuple):
    size: int
    helpers: ThreadPoolExecutor | None


_team: ContextVar[_Team | None] = ContextVar("team", default=None)
_ALONE = _Team(1, None)


@contextmanager
def using(threads: int | None) -> Iterator[None]:
    """None means one inside a study or a Dask task, and otherwise every core that we may use."""
    size = threads or _default()
    team = _ALONE if size == 1 else _Team(size, ThreadPoolExecutor(size - 1, "panelcube"))
    token = _team.set(team)
    try:
        with _one_blas_thread():
            yield
    finally:
        _team.reset(token)
        if team.helpers is not None:
            team.helpers.shutdown()


def each(work: Callable[[Part], Found], parts: Sequence[Part]) -> list[Found]:
    """``work`` on every part, in whichever thread is free. Outside ``using``, in this one.

    If several parts raise an error, that of the first is the one that the caller gets.
    """
    team = _team.get()
    if len(parts) < 2 or team is None or team.helpers is None:
        return [work(part) for part in parts]
    found: list[Any] = [None] * len(parts)
    waiting, errors = list(reversed(range(len(parts)))), {}

    def serve() -> None:
        _team.set(_ALONE)
        try:
            while True:
                try:
                    number = waiting.pop()
                except IndexError:
                    return
                try:
                    found[number] = work(parts[number])
                except Exception as error:
                    errors[number] = error
                    return
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    # A copy of the context carries NumPy's error state along.
    others = range(min(team.size, len(parts)) - 1)
    helping = [team.helpers.submit(copy_context().run, serve) for _ in others]
    copy_context().run(serve)
    for helper in helping:
        helper.result()
    if errors:
        raise errors[min(errors)]
    return found


def each_if_long(work: Callable[[Part], Found], parts: Sequence[Part], rows: int) -> list[Found]:
    """``each``, for parts such as columns, which are worth a thread only if they have many rows."""
    return each(work, parts) if rows > 2 * BATCH_ROWS else [work(part) for part in parts]


def add_up(work: Callable[[Part], tuple[Any, ...]], parts: Sequence[Part]) -> tuple[Any, ...]:
    """The sums, entry by entry, of what ``work`` returns."""
    if len(parts) == 1:
        return work(parts[0])
    team, total = _team.get() or _ALONE, None
    at_once = 16 * team.size  # so that large partial sums do not pile up
    for start in range(0, len(parts), at_once):
        for found in each(work, parts[start : start + at_once]):
            total = found if total is None else tuple(map(np.add, total, found))
    assert total is not None
    return total


def divide(ends: Ints | Floats, scale: float = 1.0) -> list[tuple[int, int]]:
    """Ranges of items that are worth a thread, from the items' running total of cost.

    Times ``scale``, a cost of one is about the work of one row in a pooled likelihood.
    """
    count = min(int(ends[-1] * scale // BATCH_ROWS), _MOST_PARTS)
    if count < 2:
        return [(0, len(ends))]
    cuts = np.searchsorted(ends, np.arange(1, count) * (ends[-1] / count)) + 1
    return list(itertools.pairwise(sorted({0, *cuts.tolist(), len(ends)})))


def _default() -> int:
    if (team := _team.get()) is not None:
        return team.size
    if (dask := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):  # which says that this is no task
            dask.get_worker()
            return 1
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


_limits: list[Any] = []  # one for each fit that is under way, in any thread
_limits_lock = threading.Lock()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The setting belongs to the whole process, so the last fit to end restores it."""
    with _limits_lock:
        _limits.append(None if _limits else [(one, one.get_num_threads()) for one in _blas()])
        for library, _ in _limits[-1] or ():
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _limits_lock:
            for library, threads in _limits.pop() or ():
                library.set_num_threads(threads)


@cache
def _blas() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
