"""The one place that configures numba."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE = __name__.partition(".")[0]
_announcing = ContextVar("announcing", default=False)


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use and keep the machine code on disk.

    There is no ``fastmath``: NaN and infinity keep their meaning, and sums keep their order, so
    a fit gives the same bits in every process. Division by zero follows NumPy, not Python.
    """
    return _compile(function, _nrt=True, forceinline=False)


def routine(function: Function) -> Function:
    """A kernel that makes and returns no array, and so need not count references to any.

    Those counts are atomic, and cost more than the work when loops are short.
    """
    return _compile(function, _nrt=False, forceinline=False)


def inlined(function: Function) -> Function:
    """A routine that becomes part of its callers. Only compiled code may call it."""
    return cast(Function, register_jitable(**_SETTINGS, _nrt=False, forceinline=True)(function))


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Within this, the first kernel that is not on disk yet says why the caller must wait."""
    token = _announcing.set(True)
    try:
        yield
    finally:
        _announcing.reset(token)


class _Announcer(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(_PACKAGE)
        if ours and _announcing.get() and not self.said:
            self.said = True
            kept = "Later fits will not wait." if _cache_folder() else "No cache can be written."
            print(f"Compiling this method's kernels for this machine. {kept}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


ANNOUNCER = _Announcer()
event.register("numba:compile", ANNOUNCER)


def _compile(function: Function, **settings: Any) -> Function:
    folder = _cache_folder()
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder  # numba reads this while decorating, and never again
    try:
        compiled = numba.njit(function, cache=bool(folder), **_SETTINGS, **settings)
    finally:
        numba.config.CACHE_DIR = users_folder
    return cast(Function, compiled)


@cache
def _cache_folder() -> str:
    """A writable folder named after the source of all estimators, or "" if there is none.

    Numba's own key covers one file, so it would serve stale code after an edit to a kernel or a
    constant that another file inlines.
    """
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    parent = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("panelcube")
    folder = Path(parent, f"kernels-{digest.hexdigest()[:16]}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return ""
    return str(folder)
