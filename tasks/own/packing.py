"""Functions and their arguments as bytes that a worker can load without the user's files."""

import functools
import io
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np

from ...estimators.errors import DataWarning, InputError
from .digest import digest
from .locality import global_generators, is_local_object, local_modules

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
                (pickler := _Pickler(content := io.BytesIO())).dump(value)
            packed = cls(digest(value), content.getvalue())
        except Exception as error:
            raise InputError(f"{what} cannot be sent to workers: {error}.") from None
        if pickler.met_generator:
            warnings.warn(
                f"{what} uses a random generator that was made outside it. Every worker gets a "
                "copy, so draws from it repeat each other. Draw from the argument 'rng' instead.",
                DataWarning,
                stacklevel=2,
            )
        return packed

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
    met_generator = False

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED) and is_local_object(value):  # pickle would send its name
            return _cached, (value.__wrapped__, value.cache_parameters())
        for position, generator in enumerate(global_generators()):
            if value is generator:
                return _global_generator, (position,)
        self.met_generator |= isinstance(value, np.random.BitGenerator)
        return super().reducer_override(value)


def _global_generator(position: int) -> object:
    return global_generators()[position]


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
