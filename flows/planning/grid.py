"""A study's grid, and the model of each estimator at each point of it."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ...estimators.errors import InputError, unknown
from ...estimators.model import Model, find_method, specify
from ...estimators.options import changed_options, option_names
from ...storage.measures import MEASURES
from ...storage.schema import CODE, LABELS, VARIABLES
from ...tasks.own.estimator import RNG, OwnEstimator, own_model
from ...tasks.own.function import OwnFunction, is_plain
from ..study import Study
from .draft import blaming

MOST_CELLS = 100_000
MOST_ESTIMATES = 10**10

_INDEX = ("unit", "time", "time_step", "date_order", "cluster")
_TAKEN_BY_CUBE = (*VARIABLES, *MEASURES, *LABELS, "median", "replication")

Presets = Mapping[str, dict[str, Any]]
"""A design's own estimators, each a method with its formula."""
_NO_PRESETS: Presets = {}


class Grid:
    """Axes that are arguments of the design, or options of the estimators."""

    def __init__(
        self,
        study: Study,
        arguments: Collection[str],
        fixed: Collection[str],
        presets: Presets = _NO_PRESETS,
    ) -> None:
        """``arguments`` are the design's; no estimator may change the options in ``fixed``."""
        self._estimators, self._fixed = study.estimators, fixed
        self._parameters: dict[str, set[str]] = {label: set() for label in study.estimators}
        self._arguments = [name for name in study.grid if name in arguments]
        self._open_options = {
            label: self._unset_options(label, presets) for label in study.estimators
        }
        known = [*arguments, *itertools.chain.from_iterable(self._open_options.values())]
        for name, values in study.grid.items():
            if name in study.source:
                raise InputError(f"'{name}' is set both in [source] and in [grid].")
            if name not in known and any(name in options for options in study.estimators.values()):
                raise InputError(f"'{name}' is in [grid], but no estimator leaves it open.")
            if name not in known:
                raise unknown("grid axis", name, dict.fromkeys(known))
            if name in _TAKEN_BY_CUBE:
                raise InputError(f"A cube or its summary has its own '{name}'; rename that axis.")
            if any(isinstance(value, float) and not is_plain(value) for value in values):
                raise InputError(f"The grid axis '{name}' must hold finite numbers.")
            if not all(isinstance(value, bool | int | float | str) for value in values):
                raise InputError(f"The grid axis '{name}' must hold numbers, text or booleans.")
        self.shape = tuple(map(len, study.grid.values()))
        if math.prod(self.shape) > MOST_CELLS:
            raise InputError(
                f"The grid has {math.prod(self.shape):,} cells; the limit is {MOST_CELLS:,}."
            )
        self._given = study.grid
        self._values = {name: list(values) for name, values in study.grid.items()}
        self.check_size(study.replications or 1, 1)

    def check_size(self, replications: int, parameters: int) -> None:
        fits = math.prod(self.shape) * replications * len(self._estimators)
        if fits * parameters > MOST_ESTIMATES:
            raise InputError(
                f"The cube would hold {fits:,} fits, and so at least {fits * parameters:,} "
                f"estimates; the limit is {MOST_ESTIMATES:,}. Divide the study."
            )

    def learn(self, label: str, parameters: Collection[str], replications: int | None) -> None:
        """Take note of the parameters that an estimator has in some cell."""
        self._parameters[label].update(parameters)
        self.check_size(replications or 1, len(set().union(*self._parameters.values())))

    def points(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self.shape))

    def arguments(self, index: tuple[int, ...]) -> dict[str, Any]:
        """The design's arguments that the grid sets at a point."""
        return {name: value for name, value in self._at(index).items() if name in self._arguments}

    def models(
        self, index: tuple[int, ...], shared: Mapping[str, Any], presets: Presets = _NO_PRESETS
    ) -> tuple[Model, ...]:
        """Each estimator's model at a point. ``shared`` holds the source's formula and options."""
        models = []
        for label in self._estimators:
            own = self._own_options(label, presets)
            if isinstance(own["method"], OwnFunction):
                with blaming(label):
                    models.append(self._own_model(index, shared, dict(own)))
                continue
            taken = ("formula", *option_names(find_method(own["method"])))
            varied = {
                name: value
                for name, value in self._at(index).items()
                if name in self._open_options[label] and name not in self._arguments
            }
            options = (
                {name: value for name, value in shared.items() if name in taken} | varied | own
            )
            with blaming(label):
                if "formula" not in options:
                    raise InputError("There is no 'formula', here or in [source].")
                model = specify(options.pop("formula"), options.pop("method"), options)
            self.record(index, model.method, varied)
            models.append(model)
        return tuple(models)

    def _own_model(
        self, index: tuple[int, ...], shared: Mapping[str, Any], given: dict[str, Any]
    ) -> Model:
        """A function gets whatever it has an argument for, the design's axes included."""
        function = given.pop("method")
        offered = {
            k: v for k, v in {**shared, **self._at(index)}.items() if k in function.parameters
        }
        divided_by = {key: shared[key] for key in _INDEX if key in shared and self._fixed}
        return own_model(function, offered | given, divided_by)

    def record(self, index: tuple[int, ...], configured: Any, names: Collection[str]) -> None:
        """Label the axes with values as validated: 1 becomes 1.0 where a float is meant."""
        for name, position in zip(self._values, index, strict=True):
            if name in names:
                value = getattr(configured, name)
                self._values[name][position] = (
                    ",".join(value) if isinstance(value, tuple) else value
                )

    def axes(self) -> dict[str, list[Any]]:
        for name, values in self._values.items():
            if len(set(values)) < len(values):
                raise InputError(f"The grid axis '{name}' repeats a value: {self._given[name]}.")
        return self._values

    def describe_estimators(self, cells: list[tuple[Model, ...]]) -> dict[str, dict[str, Any]]:
        """The estimators as a cube records them: the same however the file spelt them."""
        described = {}
        for label, model, *others in zip(self._estimators, *cells, strict=True):
            if isinstance(model.method, OwnEstimator):
                call, own = model.method.call, self._estimators[label]
                described[label] = {
                    **{
                        k: v
                        for k, v in call.recorded().items()
                        if k in own or k not in self._values
                    },
                    "method": call.function.name,
                    CODE: call.function.code.digest,
                    "parameter-names": sorted(self._parameters[label]),
                }
                continue
            formula = "; ".join(dict.fromkeys(str(one.request.formula) for one in (model, *others)))
            options = changed_options(model.method)
            for name in self._values:
                if name in self._estimators[label]:  # even a default, since it overrides the grid
                    options[name] = getattr(model.method, name)
                elif name not in self._arguments:
                    options.pop(name, None)
            described[label] = {"method": model.method.name, "formula": formula, **options}
        return described

    def _at(self, index: tuple[int, ...]) -> dict[str, Any]:
        return {
            name: values[i] for (name, values), i in zip(self._given.items(), index, strict=True)
        }

    def _unset_options(self, label: str, presets: Presets) -> list[str]:
        with blaming(label):
            own = self._own_options(label, presets)
            for name in self._fixed:
                if name in own:
                    raise InputError(f"'{name}' belongs to the source; an estimator cannot set it.")
            if isinstance(own["method"], OwnFunction):
                taken = [name for name in own["method"].parameters if name != RNG]
            else:
                taken = option_names(find_method(own["method"]))
        return [name for name in taken if name not in (*own, *self._fixed)]

    def _own_options(self, label: str, presets: Presets) -> dict[str, Any]:
        own = self._estimators[label]
        if "method" not in own:
            raise InputError("There is no 'method'.")
        preset = presets.get(str(own["method"]))
        return own if preset is None else {**preset, **own, "method": preset["method"]}
