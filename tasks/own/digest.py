"""A digest of what a function computes: its code, and the helpers and values that it reads.

Comments, docstrings, layout, the file's name and the rest of the module do not enter it, and it is
the same in every process. Installed libraries enter by name only.
"""

import dataclasses
import dis
import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ...estimators.errors import InputError
from .locality import global_generators, is_local, is_local_name, is_local_object

_LAYOUT = ("NOP", "EXTENDED_ARG", "RESUME")
_FITTED_DIGITS = 8  # fitting again with other threads changes the last few


def digest(value: Any) -> str:
    """``value`` is a function, or an argument of one."""
    total, walk = hashlib.sha256(), _Walk()
    for part in walk.function(value) if isinstance(value, FunctionType) else walk.parts(value):
        total.update(part if isinstance(part, bytes) else repr(part).encode())
    return total.hexdigest()[:16]


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}  # holds on to them, so that no id is used twice

    def parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, None | int | float | complex | str | bytes) or value is ...:
            yield value
        elif isinstance(value, tuple):
            yield from self._each(value)
            yield from self._own_class(value)
        elif isinstance(value, set | frozenset):
            yield sorted(map(digest, value))
        elif isinstance(value, ModuleType):
            yield value.__name__
        elif any(value is generator for generator in global_generators()):
            yield type(value).__name__  # SciPy's distributions hold one; each call seeds it
        elif isinstance(value, FunctionType | type) and not is_local_object(value):
            yield value.__module__.partition(".")[0], value.__qualname__
            for cell in getattr(value, "__closure__", None) or ():  # a decorator's wrapper
                if isinstance(inner := _content(cell), FunctionType) and is_local_object(inner):
                    yield from self.parts(inner)
        elif id(value) in self._seen:
            yield "again", self._seen[id(value)][0]
        else:
            self._remember(value)
            yield from self._mutable(value)

    def _remember(self, value: Any) -> None:
        self._seen.setdefault(id(value), (len(self._seen), value))

    def _own_class(self, value: Any) -> Iterator[Any]:
        """The methods and attributes that a class of the user's adds to a container or wrapper."""
        if is_local_object(type(value)):
            yield from self._each((type(value), _behaviour(value)))

    def _each(self, values: Any) -> Iterator[Any]:
        yield len(values)
        for value in values:
            yield from self.parts(value)

    def _mutable(self, value: Any) -> Iterator[Any]:
        if isinstance(value, FunctionType):
            yield from self.function(value)
        elif isinstance(value, type):
            yield from self._each((value.__name__, value.__bases__, _behaviour(value)))
        elif isinstance(value, list | Mapping):
            yield from self._each(list(value.items()) if isinstance(value, Mapping) else value)
            yield from self.parts(value.default_factory if isinstance(value, defaultdict) else None)
            yield from self._own_class(value)
        elif isinstance(value, np.ndarray):
            yield value.shape, value.dtype.str
            yield from self._each(value.ravel()) if value.dtype.hasobject else [value.tobytes()]
        elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            yield from _table(pd.DataFrame(value))
        else:
            yield from self._instance(value)

    def _instance(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        if isinstance(value, property | cached_property):
            yield from self.parts(value.fget if isinstance(value, property) else value.func)
        elif hasattr(value, "__wrapped__"):  # cached, compiled or a static method
            yield from self.parts(value.__wrapped__)
            yield from self._own_class(value)
        elif all(hasattr(kind, name) or hasattr(value, name) for name in ("params", "bse")):
            fitted = np.ravel([value.params, value.bse])  # a fit's caches come and go
            yield [f"{number:.{_FITTED_DIGITS}g}" for number in fitted]
        elif dataclasses.is_dataclass(value):
            fields = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
            yield from self._each((kind, fields))
        else:  # as pickle sees it, which has already been shown to work
            try:
                recipe = value.__reduce_ex__(4)
            except TypeError:
                recipe = kind.__qualname__
            steps = [recipe] if isinstance(recipe, str) else recipe
            yield from self._each([list(s) if isinstance(s, Iterator) else s for s in steps])

    def function(self, function: FunctionType) -> Iterator[Any]:
        self._remember(function)
        if is_local_object(function):
            _refuse_local_imports(function.__code__)
            yield from self.parts(_behaviour(function))
        steps = list(_instructions(function.__code__))
        yield steps
        names = list(dict.fromkeys(name for step, name in steps if step.startswith("LOAD_")))
        read = [function.__globals__.get(name) for step, name in steps if step == "LOAD_GLOBAL"]
        read += map(_content, function.__closure__ or ())
        for value in read:  # grows with whatever is read from a module of the user's
            if isinstance(value, ModuleType) and is_local(value):
                members = (vars(value)[name] for name in names if name in vars(value))
                read += [new for new in members if not any(new is old for old in read)]
        yield from self._each((function.__defaults__, function.__kwdefaults__, read))


def _table(table: pd.DataFrame) -> Iterator[Any]:
    yield list(table)
    for kind in table.dtypes:
        if isinstance(kind, pd.CategoricalDtype):  # the first level is a formula's base
            yield kind.categories.tolist(), kind.ordered
    try:
        yield pd.util.hash_pandas_object(table).to_numpy().tobytes()
    except TypeError:  # cells that are lists, say
        yield table.to_csv()


def _refuse_local_imports(code: CodeType) -> None:
    """A module that is imported during the call would neither travel nor enter the digest."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _LAYOUT]
    for at, step in enumerate(steps):
        if isinstance(step.argval, CodeType):
            _refuse_local_imports(step.argval)
        elif step.opname == "IMPORT_NAME":
            dots = "." * steps[at - 2].argval  # the level, and then the names, are loaded first
            if dots or is_local_name(step.argval):
                raise InputError(
                    f"your module '{dots}{step.argval}' is imported inside '{code.co_name}'. "
                    "Import it at the top of the file"
                )


def _instructions(code: CodeType) -> Iterator[tuple[str, str]]:
    """Jumps count steps and not bytes, and constants are given by value, so layout is lost."""
    yield "ARGUMENTS", repr(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    steps = [step for step in dis.get_instructions(code) if step.opname not in _LAYOUT]
    offsets = [step.offset for step in steps]
    guarded = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    for step in steps:
        for stretch in guarded:  # no instruction marks where a `try` begins and ends
            if stretch.start <= step.offset < stretch.end:
                yield "HANDLER", str(np.searchsorted(offsets, stretch.target))
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif step.opcode in dis.hasjrel:
            yield step.opname, str(np.searchsorted(offsets, step.argval))
        elif step.opcode in dis.hasconst:
            yield "CONSTANT", digest(code.co_consts[step.arg or 0])
        else:
            yield step.opname, str(step.argval)


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _behaviour(owner: Any) -> dict[str, Any]:
    """Its attributes, less Python's bookkeeping."""
    return {
        name: member
        for name, member in getattr(owner, "__dict__", {}).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
