"""A formula and a method, checked against each other and ready for any number of tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .data.formula import parse_formula
from .data.panel import Request
from .errors import InputError, listing, unknown
from .method import Method
from .options import configure, option_names
from .registry import DEFAULT_METHOD, DEFAULT_MIXED_METHOD, METHODS


@dataclass(frozen=True)
class Model:
    """All that is known of a fit before the data."""

    formula: str
    method: Method
    request: Request


def find_method(name: object) -> type[Method]:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]


def specify(formula: str, method: str | None, options: Mapping[str, Any]) -> Model:
    """Check everything that can be checked without data. An option of None is not given."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not {type(formula).__name__}.")
    parsed = parse_formula(formula)
    default = DEFAULT_MIXED_METHOD if parsed.random else DEFAULT_METHOD
    kind = find_method(default if method is None else method)
    given = {
        name: value
        for name, value in options.items()
        if value is not None or not any(name in option_names(other) for other in METHODS.values())
    }
    for name in set(given) - set(option_names(kind)):
        if takers := [other for other in METHODS if name in option_names(METHODS[other])]:
            error = unknown("option", name, option_names(kind), f" for method '{kind.name}'")
            raise InputError(f"{error} It is an option of {listing(takers)}.")
    configured = configure(kind, given, "option", f"method '{kind.name}'")
    configured.check(parsed)
    return Model(formula, configured, configured.request(parsed))
