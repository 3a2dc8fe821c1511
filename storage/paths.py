"""Paths as users type them."""

import os
from pathlib import Path


def user_path(text: str | os.PathLike[str]) -> Path:
    """With ``~`` expanded. A name such as ``~draft.csv`` stays, where Path's method would raise."""
    try:
        return Path(text).expanduser()
    except (RuntimeError, ValueError):
        return Path(text)


def beside(folder: Path, given: str) -> str:
    """What a file in ``folder`` means by ``given``: a path from there, or else a bundled name."""
    path = folder / user_path(given)
    return str(path) if path.suffix or os.path.isfile(path) else given  # noqa: PTH113
