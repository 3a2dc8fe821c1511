"""Finding the user's functions that a study gives, or names as ``my_module:function``."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from ...estimators.errors import InputError, unknown
from ...tasks.own.function import OwnFunction
from ...tasks.own.locality import is_local, local_modules

_importing: list[str] = []


def is_function(value: Any) -> bool:
    return callable(value) or (isinstance(value, str) and ":" in value)


def find_function(given: Any, first: str, folder: Path) -> OwnFunction:
    """``first`` says what its first argument is; ``folder`` is where the study file lies."""
    if callable(given):
        return OwnFunction.of(given, first)
    module_name, _, path = (part.strip() for part in given.partition(":"))
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in (*module_name.split("."), *path.split("."))):
        raise InputError(f"Cannot read '{given}': name a function as my_module:function.")
    with _imported(module_name, [str(folder.resolve()), str(Path.cwd())]) as found:
        for name in path.split("."):
            if not callable(getattr(found, name, None)):
                choices = [key for key, value in vars(found).items() if callable(value)]
                raise unknown("function", name, choices, f" in '{module_name}'")
            found = getattr(found, name)
        return OwnFunction.of(found, first)  # type: ignore[arg-type]


def check_not_importing() -> None:
    if _importing:
        raise InputError(
            f"The module '{_importing[-1]}' runs a study when it is imported. Put its call of "
            'pc.run under: if __name__ == "__main__":'
        )


@contextmanager
def _imported(name: str, folders: list[str]) -> Iterator[ModuleType]:
    """The module as its file is now. Afterwards the process has forgotten it again, so an edit
    made between two runs in one notebook is seen, and two projects may use the same name."""
    main, top = sys.modules["__main__"], name.partition(".")[0]
    importlib.invalidate_caches()
    spec = PathFinder.find_spec(name, folders)
    script = getattr(main, "__file__", None)
    if name == "__main__" or (
        spec and script and Path(script).resolve() == Path(spec.origin or "")
    ):
        yield main  # the script that is running names its own functions
        return
    if spec and spec.origin and top in sys.modules and not is_local(sys.modules[top]):
        raise InputError(f"'{spec.origin}' has the name of an installed module. Rename it.")
    before, path, writes = local_modules(), list(sys.path), sys.dont_write_bytecode
    for loaded in before:
        if loaded.partition(".")[0] == top:
            del sys.modules[loaded]
    sys.path[:0], sys.dont_write_bytecode = folders, True  # cached code can hide a quick edit
    _importing.append(name)
    try:
        yield _import(name, folders)
    finally:
        _importing.pop()
        for loaded in set(local_modules()) - set(before):
            del sys.modules[loaded]
        sys.modules.update(before)
        sys.path[:], sys.dont_write_bytecode = path, writes


def _import(name: str, folders: list[str]) -> ModuleType:
    try:
        return importlib.import_module(name)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            places = " or ".join(f"'{folder}'" for folder in dict.fromkeys(folders))
            raise InputError(f"There is no module '{name}' in {places}, nor installed.") from None
        raise InputError(f"Cannot import '{name}': {type(error).__name__}: {error}") from None
