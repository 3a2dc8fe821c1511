"""A study's grid, and the model of each estimator at each point of it."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..estimators.errors import InputError, unknown
from ..estimators.model import Model, find_method, specify
from ..estimators.options import changed_options, option_names
from .study import Study

MOST_CELLS = 100_000


class Grid:
    """Axes that are arguments of the design, or options of the estimators."""

    def __init__(self, study: Study, arguments: Collection[str], fixed: Collection[str]) -> None:
        """``arguments`` are the design's; no estimator may change the options in ``fixed``."""
        self._estimators, self._fixed = study.estimators, fixed
        self._arguments = [name for name in study.grid if name in arguments]
        self._open_options = {label: self._unset_options(label) for label in study.estimators}
        known = [*arguments, *itertools.chain.from_iterable(self._open_options.values())]
        for name, values in study.grid.items():
            if name in study.source:
                raise InputError(f"'{name}' is set both in [source] and in [grid].")
            if name not in known and any(name in options for options in study.estimators.values()):
                raise InputError(f"'{name}' is in [grid], but no estimator leaves it open.")
            if name not in known:
                raise unknown("grid axis", name, dict.fromkeys(known))
            if not all(isinstance(value, bool | int | float | str) for value in values):
                raise InputError(f"The grid axis '{name}' must hold numbers, text or booleans.")
        self.shape = tuple(map(len, study.grid.values()))
        if math.prod(self.shape) > MOST_CELLS:
            raise InputError(
                f"The grid has {math.prod(self.shape):,} cells; the limit is {MOST_CELLS:,}."
            )
        self._given = study.grid
        self._values = {name: list(values) for name, values in study.grid.items()}

    def points(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self.shape))

    def arguments(self, index: tuple[int, ...]) -> dict[str, Any]:
        """The design's arguments that the grid sets at a point."""
        return {name: value for name, value in self._at(index).items() if name in self._arguments}

    def models(self, index: tuple[int, ...], shared: Mapping[str, Any]) -> tuple[Model, ...]:
        """Each estimator's model at a point. ``shared`` holds the source's formula and options."""
        models = []
        for label, own in self._estimators.items():
            varied = {
                name: value
                for name, value in self._at(index).items()
                if name in self._open_options[label] and name not in self._arguments
            }
            options = {**shared, **varied, **own}
            try:
                if "formula" not in options:
                    raise InputError("There is no 'formula', here or in [source].")
                model = specify(options.pop("formula"), options.pop("method"), options)
            except InputError as error:
                raise in_estimator(label, error) from None
            self.record(index, model.method, varied)
            models.append(model)
        return tuple(models)

    def record(self, index: tuple[int, ...], configured: Any, names: Collection[str]) -> None:
        """Label the axes with values as validated: 1 becomes 1.0 where a float is meant."""
        for name, position in zip(self._values, index, strict=True):
            if name in names:
                self._values[name][position] = getattr(configured, name)

    def axes(self) -> dict[str, list[Any]]:
        for name, values in self._values.items():
            if len(set(values)) < len(values):
                raise InputError(f"The grid axis '{name}' repeats a value: {self._given[name]}.")
        return self._values

    def describe_estimators(self, models: tuple[Model, ...]) -> dict[str, dict[str, Any]]:
        """The estimators as a cube records them: the same however the file spelt them."""
        described = {}
        for label, model in zip(self._estimators, models, strict=True):
            options = changed_options(model.method)
            for name in self._values:
                if name in self._estimators[label]:  # even a default, since it overrides the grid
                    options[name] = getattr(model.method, name)
                elif name not in self._arguments:
                    options.pop(name, None)
            described[label] = {"method": model.method.name, "formula": model.formula, **options}
        return described

    def _at(self, index: tuple[int, ...]) -> dict[str, Any]:
        return {
            name: values[i] for (name, values), i in zip(self._given.items(), index, strict=True)
        }

    def _unset_options(self, label: str) -> list[str]:
        own = self._estimators[label]
        try:
            if "method" not in own:
                raise InputError("There is no 'method'.")
            method = find_method(own["method"])
            for name in self._fixed:
                if name in own:
                    raise InputError(f"'{name}' belongs to the source; an estimator cannot set it.")
        except InputError as error:
            raise in_estimator(label, error) from None
        return [name for name in option_names(method) if name not in (*own, *self._fixed)]


def in_estimator(label: str, error: InputError) -> InputError:
    return InputError(f"Estimator '{label}': {error}")
