"""Planning in a sandbox, since a user's function may hang or crash on its very first sample.

The calls of such functions are numbered, and one that is stopped is passed over like a fit. The
plan then sees it fail, and goes on to the next sample.
"""

import itertools
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeVar

import cloudpickle

from ..storage.errors import RunError
from ..tasks.chunks import Gate
from ..tasks.isolation import IDLE, Limits, Sandbox
from ..tasks.own.function import GUARD, OwnFunction, pack_argument
from .imports import importing
from .study import Study

Result = TypeVar("Result")
_FUNCTION_KEYS = ("design", "method")


def has_functions(study: Study) -> bool:
    return any(map(_names_function, (study.source, *study.estimators.values())))


def apart(plan: Callable[[Study], Result], study: Study, limits: Limits) -> Result:
    """``plan(study)`` from a child process, with its warnings and its ``InputError``."""
    with importing():
        from .worker import MEMORY_OF_MACHINE

    estimators = {label: _packed(table) for label, table in study.estimators.items()}
    study = study.model_copy(update={"source": _packed(study.source), "estimators": estimators})
    task = cloudpickle.dumps(partial(_in_child, plan, study))
    try:
        with closing(Sandbox(task, limits, MEMORY_OF_MACHINE)) as sandbox:
            result, said = pickle.loads(sandbox.answer(None)[0])
    except ChildProcessError as error:
        raise RunError(f"The study could not be planned. {error}") from None
    for message in said:
        warnings.warn(message, stacklevel=4)
    return result  # type: ignore[no-any-return]


def _names_function(table: dict[str, Any]) -> bool:
    return any(isinstance(table.get(key), OwnFunction) for key in _FUNCTION_KEYS)


def _packed(table: dict[str, Any]) -> dict[str, Any]:
    """Only this process knows which modules are the user's own, and so what a digest covers."""
    if not _names_function(table):
        return table
    return {
        name: value if isinstance(value, OwnFunction) else pack_argument(name, value)
        for name, value in table.items()
    }


def _in_child(plan: Callable[[Study], Any], study: Study, request: None, gate: Gate) -> bytes:
    calls = itertools.count()

    @contextmanager
    def guard() -> Iterator[str | None]:
        try:
            yield gate(next(calls), 0)
        finally:
            gate(*IDLE)

    GUARD.set(guard)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = plan(study)
    return bytes(cloudpickle.dumps((result, [one.message for one in caught])))
