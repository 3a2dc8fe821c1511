"""Validation of options against a dataclass, for methods and designs alike."""

from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from .errors import InputError, unknown

Record = TypeVar("Record")


def option_names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def configure(kind: type[Record], given: Mapping[str, Any], noun: str, owner: str) -> Record:
    """Build ``kind`` from what a user gave. Text such as "3" is converted; nothing is ignored."""
    adapters = _adapters(kind)  # type: ignore[arg-type]
    values = {}
    for name, value in given.items():
        if name not in adapters:
            raise unknown(noun, name, adapters, f" for {owner}")
        if isinstance(value, str) and name in _list_options(kind):  # type: ignore[arg-type]
            value = [item.strip() for item in value.split(",") if item.strip()]
        if isinstance(value, str) and not value:
            raise InputError(f"The {noun} '{name}' of {owner} is empty.")
        try:
            values[name] = adapters[name].validate_python(value)
        except ValidationError as error:
            wanted = dict.fromkeys(item["msg"].partition(", unable")[0] for item in error.errors())
            problem = ", or ".join(wanted).removeprefix("Input ").replace("Input should be ", "")
            raise InputError(f"The {noun} '{name}' of {owner} {problem}, not {value!r}.") from None
        if isinstance(value, bool) and not isinstance(values[name], bool):
            raise InputError(f"The {noun} '{name}' of {owner} should be a number, not {value!r}.")
    return kind(**values)


def changed_options(record: Any) -> dict[str, Any]:
    """The options that differ from their defaults.

    These identify a method or a design, and go on doing so when a release adds an option.
    """
    values = {field.name: (getattr(record, field.name), field.default) for field in fields(record)}
    return {name: value for name, (value, default) in values.items() if value != default}


@cache
def _list_options(kind: type) -> set[str]:
    """The options that take several values, which text gives with commas between them."""
    hints = get_type_hints(kind)
    origins: dict[str, list[Any]] = {n: [*map(get_origin, get_args(h))] for n, h in hints.items()}
    return {name for name in hints if tuple in origins[name]}


@cache
def _adapters(kind: type) -> dict[str, TypeAdapter[Any]]:
    hints = get_type_hints(kind, include_extras=True)
    config = ConfigDict(allow_inf_nan=False)
    return {name: TypeAdapter(hints[name], config=config) for name in option_names(kind)}
