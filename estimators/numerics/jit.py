"""The one place that configures numba."""

import hashlib
import inspect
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
import numpy as np
import platformdirs
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE = __name__.partition(".")[0]
_announcing = ContextVar("announcing", default=False)
_fingerprints: dict[str, str] = {}  # of each module that has kernels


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
    _fingerprint(function)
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
    fingerprint = _fingerprint(function)
    folder = _cache_folder() and str(Path(_cache_folder(), fingerprint))
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder  # numba reads this while decorating, and never again
    try:
        compiled = numba.njit(function, cache=bool(folder), **_SETTINGS, **settings)
    finally:
        numba.config.CACHE_DIR = users_folder
    return cast(Function, compiled)


def _fingerprint(function: Callable[..., Any]) -> str:
    """A digest of all that the kernels of this function's module may have compiled into them.

    Numba's own key covers one file, so it would serve stale code after an edit to a kernel, a
    record or a constant that another file inlines. Imports precede a module's first kernel, so
    they are all among its globals when this is first asked.
    """
    module = function.__module__
    if module not in _fingerprints:
        digest = hashlib.sha256(_foundation())
        digest.update(Path(inspect.getfile(function)).read_bytes())
        for name, value in sorted(function.__globals__.items()):
            if not name.startswith("__"):
                digest.update(_compiled_part(value).encode())
        _fingerprints[module] = digest.hexdigest()[:16]
    return _fingerprints[module]


def _compiled_part(value: object) -> str:
    """What a kernel takes from a global of its module."""
    if isinstance(value, int | float | str):
        return repr(value)
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, tuple):
        return repr([_compiled_part(part) for part in value])
    if isinstance(value, type):
        return repr(getattr(value, "_fields", ()))
    owner = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
    return _fingerprints.get(owner, "")


@cache
def _foundation() -> bytes:
    """The source of these settings, and of the intrinsics that any kernel may use."""
    names = ("jit.py", "lanes.py", "memory.py")
    return b"".join(Path(__file__).with_name(name).read_bytes() for name in names)


@cache
def _cache_folder() -> str:
    """A writable folder for machine code, or "" if there is none."""
    parent = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("panelcube")
    folder = Path(parent, "kernels")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return ""
    return str(folder)
