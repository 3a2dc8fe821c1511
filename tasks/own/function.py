"""A user's function: its arguments, and calling it so that it harms nothing else."""

import functools
import inspect
import math
import random
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.random import mtrand

from ...estimators.errors import InputError, unknown
from .packing import Packed, UnavailableError

# The global generators and the warning filters belong to the process, not to a thread.
_ONE_AT_A_TIME = threading.RLock()

GUARD: ContextVar[Callable[[], AbstractContextManager[str | None]]] = ContextVar(
    "guard", default=nullcontext
)
"""Surrounds each call of a user's function, and may give a reason to pass it over."""


class Outcome(NamedTuple):
    value: Any
    failure: str  # empty if the function returned
    warnings: tuple[str, ...]
    reseeded: bool


@dataclass(frozen=True)
class OwnFunction:
    name: str
    code: Packed
    parameters: tuple[str, ...] = field(compare=False)  # those after the first
    required: tuple[str, ...] = field(compare=False)
    defaults: Mapping[str, Any] = field(compare=False)  # those that are plain numbers or text
    takes_any: bool = field(compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any], first: str) -> "OwnFunction":
        """``first`` says what its first argument is."""
        named = function.func if isinstance(function, functools.partial) else function
        name = getattr(named, "__name__", type(named).__name__)
        try:
            signature = inspect.signature(function)
            given = signature.bind_partial(None).arguments
        except (TypeError, ValueError):
            raise InputError(f"The function '{name}' must take {first} first.") from None
        every = signature.parameters.values()
        kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        rest = {p.name: p.default for p in every if p.kind in kinds and p.name not in given}
        return cls(
            name,
            Packed.of(function, f"The function '{name}'"),
            tuple(rest),
            tuple(key for key, value in rest.items() if value is inspect.Parameter.empty),
            {key: value for key, value in rest.items() if is_plain(value)},
            any(p.kind is p.VAR_KEYWORD for p in every),
        )

    def bind(self, arguments: Mapping[str, Any], supplied: tuple[str, ...] = ()) -> "Call":
        """Check the names. ``supplied`` are arguments that come with each call."""
        choices = [name for name in self.parameters if name not in supplied]
        for name in arguments:
            if name in supplied or not (name in choices or self.takes_any):
                raise unknown("argument", name, choices or ["none"], f" for '{self.name}'")
        for name in set(self.required) - {*arguments, *supplied}:
            raise InputError(f"The function '{self.name}' needs the argument '{name}'.")
        packed = {name: pack_argument(name, value) for name, value in arguments.items()}
        return Call(self, tuple(sorted(packed.items())))


@dataclass(frozen=True)
class Call:
    """A function with all its arguments but the first."""

    function: OwnFunction
    arguments: tuple[tuple[str, Any], ...]

    def changed_arguments(self) -> dict[str, Any]:
        defaults = self.function.defaults
        return {k: v for k, v in self.recorded().items() if k not in defaults or v != defaults[k]}

    def recorded(self) -> dict[str, Any]:
        """The arguments as JSON can hold them, and the same for 1 and 1.0."""
        return {name: _recorded(value) for name, value in self.arguments}

    def __call__(self, first: Any, seed: int, **supplied: Any) -> Outcome:
        """``seed`` is for the global generators, which are put back afterwards."""
        with GUARD.get()() as refusal:
            return (
                Outcome(None, refusal, (), False) if refusal else self._call(first, seed, supplied)
            )

    def _call(self, first: Any, seed: int, supplied: dict[str, Any]) -> Outcome:
        function = self.function.code.value
        given = {k: v.value if isinstance(v, Packed) else v for k, v in self.arguments}
        value, failure = None, ""
        with _own_generators(seed) as reseeded, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value = function(first, **given, **supplied)
            except ModuleNotFoundError as error:
                raise UnavailableError(
                    f"'{self.function.name}' cannot run: {error}. Install it where the workers "
                    "run; or, if it is yours, import it at the top of your file."
                ) from None
            except (Exception, SystemExit) as error:
                failure = _describe(error)
        dated = DeprecationWarning | PendingDeprecationWarning | FutureWarning
        said = dict.fromkeys(str(w.message) for w in caught if not isinstance(w.message, dated))
        return Outcome(value, failure, tuple(said), reseeded())


def is_plain(value: Any) -> bool:
    return type(value) in (bool, int, str, type(None)) or (
        type(value) is float and math.isfinite(value)
    )


def pack_argument(name: str, value: Any) -> Any:
    ready = is_plain(value) or isinstance(value, Packed)
    return value if ready else Packed.of(value, f"The argument '{name}'")


def _recorded(value: Any) -> Any:
    if not isinstance(value, Packed):
        return int(value) if isinstance(value, float) and value.is_integer() else value
    items = value.value
    return (
        list(items)
        if type(items) in (list, tuple) and all(map(is_plain, items))
        else f"object {value.digest}"
    )


def _describe(error: BaseException) -> str:
    """With the line of the user's function that it came through."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    where = f" (line {own[-1].lineno}, in {own[-1].name})" if own else ""
    return f"{type(error).__name__}: {error}{where}"


@contextmanager
def _own_generators(seed: int) -> Iterator[Callable[[], bool]]:
    """Yields a test of whether either generator has been seeded again."""
    with _ONE_AT_A_TIME:
        numpy_before, python_before = mtrand.get_bit_generator(), random.getstate()
        mtrand.set_bit_generator(generator := np.random.MT19937(seed))
        python_seed, calls = random.seed, []
        python_seed(seed)

        def watched_seed(*args: Any, **kwargs: Any) -> None:
            calls.append(args)
            python_seed(*args, **kwargs)

        random.seed = watched_seed  # unlike NumPy's, its state keeps no trace of the seed
        try:
            yield lambda: generator.seed_seq is None or bool(calls)
        finally:
            random.seed = python_seed
            mtrand.set_bit_generator(numpy_before)
            random.setstate(python_before)
