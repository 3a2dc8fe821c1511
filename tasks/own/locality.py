"""Which code is the user's own, and so must travel to workers and be watched for edits."""

import random
import site
import sys
import sysconfig
from functools import cache
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

import numpy as np


def is_local(module: ModuleType | None) -> bool:
    """A script, a notebook, or Python source that is not installed."""
    if module is None or module.__name__ == "__main__":
        return True
    if module.__name__.partition(".")[0] == "panelcube":
        return False
    attributes = vars(module)  # a lazy module would answer getattr by importing
    file = attributes.get("__file__")
    if file is None:  # built in, or a folder without __init__.py
        return any(not _is_installed(folder) for folder in attributes.get("__path__", ()))
    return file.endswith(".py") and not _is_installed(file)


def is_local_object(value: object) -> bool:
    """For a function or a class."""
    return is_local(sys.modules.get(getattr(value, "__module__", None) or "__main__"))


def is_local_name(name: str) -> bool:
    """For a module that may not have been imported yet. This runs none of its code."""
    package = name.partition(".")[0]
    if (module := sys.modules.get(package)) is not None:
        return is_local(module)
    spec = find_spec(package)
    if spec is None or not (spec.origin or ".py").endswith(".py"):
        return False
    return is_local(module_from_spec(spec))


def global_generators() -> tuple[object, object]:
    """NumPy's and Python's. They belong to a process, and never travel."""
    return np.random.normal.__self__, random.random.__self__  # type: ignore[attr-defined]


def local_modules() -> dict[str, ModuleType]:
    return {
        name: module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType and module.__name__ == name != "__main__" and is_local(module)
    }


@cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(
        path.is_relative_to(folder) for folder in _libraries()
    )


@cache
def _libraries() -> list[str]:
    return [
        sysconfig.get_path("stdlib"),
        *filter(lambda p: p != sys.prefix, site.getsitepackages()),
    ]
