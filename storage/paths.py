"""Paths as users type them."""

import os
from pathlib import Path


def user_path(text: str | os.PathLike[str]) -> Path:
    """With ``~`` expanded. A name such as ``~draft.csv`` stays, where Path's method would raise."""
    try:
        return Path(text).expanduser()
    except (RuntimeError, ValueError):
        return Path(text)
