"""A formula and a method, checked against each other and ready for any number of tables."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .data.columns import Table
from .data.formula import parse_formula
from .data.panel import Request
from .data.prepare import prepare
from .errors import ConvergenceWarning, DataWarning, InputError, unknown
from .method import Method
from .options import configure
from .registry import DEFAULT_METHOD, METHODS
from .result import Result
from .status import Status


@dataclass(frozen=True)
class Model:
    """All that is known of a fit before the data."""

    formula: str
    method: Method
    request: Request

    def fit(self, table: Table) -> Result:
        """Fit and label the result, with a Python warning for whatever is amiss."""
        panel = prepare(self.request, table)
        estimate = self.method.estimate(panel)
        for message in (*panel.warnings, *estimate.warnings):
            warnings.warn(message, DataWarning, stacklevel=3)
        if estimate.status is not Status.CONVERGED:
            warnings.warn(estimate.message, ConvergenceWarning, stacklevel=3)
        return Result(self.formula, self.method, estimate, panel.notes, panel.warnings)


def find_method(name: object) -> type[Method]:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]


def specify(formula: str, method: str | None, options: Mapping[str, Any]) -> Model:
    """Check everything that can be checked without data. An option of None is not given."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not {type(formula).__name__}.")
    kind = find_method(DEFAULT_METHOD if method is None else method)
    given = {name: value for name, value in options.items() if value is not None}
    configured = configure(kind, given, "option", f"method '{kind.name}'")
    parsed = parse_formula(formula)
    configured.check(parsed)
    return Model(formula, configured, configured.request(parsed))
