"""The one place that configures numba."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use and keep the machine code on disk.

    There is no ``fastmath``: NaN and infinity keep their meaning, and sums keep their order, so
    a fit gives the same bits in every process. Division by zero follows NumPy, not Python.
    """
    return _compile(function)


def inlined(function: Function) -> Function:
    """A kernel for short loops, where passing records of arrays would cost more than the work."""
    return _compile(function, forceinline=True)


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
