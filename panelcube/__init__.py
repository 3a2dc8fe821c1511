"""Fast, exact estimators for binary and count panels, and simulation studies that scale.

The names in ``__all__`` are the public interface; the subpackages are not. Each name is imported
on first use, so a script that only fits never loads Prefect, Dask or Zarr.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._fit import fit
    from .estimators.errors import ConvergenceWarning, DataWarning, InputError
    from .estimators.result import Result
    from .flows.runner import run
    from .storage.cube import open_cube
    from .storage.errors import RunError
    from .storage.export import export
    from .storage.plots import plot
    from .storage.published.comparison import compare_published
    from .storage.readers import load_dataset
    from .storage.summaries import summarize

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "Result",
    "RunError",
    "compare_published",
    "export",
    "fit",
    "load_dataset",
    "open_cube",
    "plot",
    "run",
    "summarize",
]

_MODULES = {
    "ConvergenceWarning": ".estimators.errors",
    "DataWarning": ".estimators.errors",
    "InputError": ".estimators.errors",
    "Result": ".estimators.result",
    "RunError": ".storage.errors",
    "compare_published": ".storage.published.comparison",
    "export": ".storage.export",
    "fit": "._fit",
    "load_dataset": ".storage.readers",
    "open_cube": ".storage.cube",
    "plot": ".storage.plots",
    "run": ".flows.runner",
    "summarize": ".storage.summaries",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    value = globals()[name] = getattr(import_module(_MODULES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
