"""Functions and their arguments as bytes that a worker can load without the user's files."""

import functools
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from ...estimators.errors import InputError
from .digest import digest
from .locality import is_local_object, local_modules

_CACHED = type(functools.cache(id))


class UnavailableError(InputError):
    """This process cannot run the function. That stops a study: it is no failure of a fit."""


@dataclass(frozen=True)
class Packed:
    """A value as bytes, with the user's own modules inside. Only its user unpacks it, so that a
    scheduler that passes it on needs none of its libraries."""

    digest: str
    content: bytes = field(compare=False, repr=False)
    python: tuple[int, int] = sys.version_info[:2]

    @classmethod
    def of(cls, value: Any, what: str) -> "Packed":
        try:
            with _by_value():
                _Pickler(content := io.BytesIO()).dump(value)
            return cls(digest(value), content.getvalue())
        except Exception as error:
            raise InputError(f"{what} cannot be sent to workers: {error}.") from None

    @functools.cached_property
    def value(self) -> Any:
        if self.python != sys.version_info[:2]:
            raise UnavailableError("Workers need the same version of Python to run your functions.")
        try:
            return pickle.loads(self.content)
        except Exception as error:
            raise UnavailableError(f"A worker cannot load your function: {error}.") from None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "value"}


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED) and is_local_object(value):  # pickle would send its name
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(function)


@contextmanager
def _by_value() -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for name, module in local_modules().items() if name not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
