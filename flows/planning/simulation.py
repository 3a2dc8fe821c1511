"""Studies that draw their samples from a design: a bundled one, or a function of the user's."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

from ...estimators.errors import ConvergenceWarning, DataWarning, InputError, listing, unknown
from ...estimators.model import Model
from ...estimators.options import changed_options, configure, option_names
from ...storage.schema import CODE
from ...tasks.chunks import Cell
from ...tasks.designs import DESIGNS
from ...tasks.own.design import Drawn, OwnSimulation
from ...tasks.own.estimator import OwnEstimator
from ...tasks.own.function import OwnFunction
from ...tasks.sources import Simulation, Source
from ..study import Study
from .draft import Draft, Known, blaming
from .grid import Grid

_FOR_ESTIMATORS = ("formula", "unit", "time", "family")
_TRIES = 10


def draft(study: Study) -> Draft:
    """Each cell's first sample is drawn, to check the formulas and learn the parameters."""
    arguments = dict(study.source)
    design = arguments.pop("design")
    if isinstance(design, OwnFunction):
        return _draft_own(study, design, arguments)
    if not isinstance(design, str) or design not in DESIGNS:
        raise unknown("design", design, DESIGNS)
    return _draft_bundled(study, design, arguments)


def _draft_bundled(study: Study, name: str, arguments: dict[str, Any]) -> Draft:
    formula = arguments.pop("formula", None)
    kind = DESIGNS[name]
    grid = Grid(study, option_names(kind), fixed=(), presets=kind().own_estimators())
    cells, known = [], []
    for index in grid.points():
        varied = grid.arguments(index)
        design = configure(kind, arguments | varied, "argument", f"design '{name}'")
        grid.record(index, design, varied)
        shared = {"formula": formula or design.formula, **design.options}
        cell = Cell(index, Simulation(design), grid.models(index, shared, design.own_estimators()))
        cells.append(cell)
        known.append(_learn(study, grid, cell, design.truth()))
    fixed = {key: value for key, value in changed_options(design).items() if key not in study.grid}
    every = {key: value for key, value in asdict(design).items() if key not in study.grid}
    return Draft(grid, {"design": name, **fixed}, study.replications, cells, known, every)


def _draft_own(study: Study, function: OwnFunction, given: dict[str, Any]) -> Draft:
    shared = {key: given[key] for key in _FOR_ESTIMATORS if key in given}
    arguments = {k: v for k, v in given.items() if k in function.parameters or k not in shared}
    grid = Grid(study, function.parameters, fixed=())
    cells: list[Cell] = []
    known = []
    for index in grid.points():
        source = OwnSimulation(function.bind(arguments | grid.arguments(index)))
        first, (_, truth) = next(_first_samples(source, study.seed))
        if not cells:
            _check_randomness(source, study.seed)
        cells.append(Cell(index, replace(source, truth=truth), grid.models(index, shared)))
        known.append(_learn(study, grid, cells[-1], truth, first))
    if truth and not any(name in truth for one in known[-1] for name in one.parameters):
        warnings.warn(
            f"The design gives true values for {listing(truth)}, but the estimates are named "
            f"{listing(known[-1][0].parameters)}. There will be no bias or coverage.",
            DataWarning,
            stacklevel=5,
        )

    def fixed(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in values.items() if key not in study.grid}

    described = {**fixed(source.key), CODE: function.code.digest}
    every = fixed({**function.defaults, **source.design.recorded()})
    return Draft(grid, described, study.replications, cells, known, every)


def _first_samples(source: OwnSimulation, seed: int) -> Iterator[tuple[int, Drawn]]:
    """Those that can be drawn. The run records the others, unless there is none."""
    errors = []
    for replication in range(_TRIES):
        try:
            yield replication, source.draw(seed, replication)
        except InputError as error:
            errors.append(error)
    if len(errors) == _TRIES:
        raise errors[0]


def _check_randomness(source: OwnSimulation, seed: int) -> None:
    """A design that ignores its generator would give results that look right and are not."""
    samples = _first_samples(source, seed)
    replication, first = next(samples)
    name, advice = source.design.function.name, "Draw everything from its first argument."
    if not first.table.equals(source.draw(seed, replication).table):
        raise InputError(f"The design '{name}' gives different samples for one seed. {advice}")
    repeats = 0
    for _, other in samples:
        if repr(other.truth) != repr(first.truth):
            raise InputError(f"The true values of the design '{name}' must not vary by sample.")
        if not other.table.equals(first.table):
            return
        repeats += 1
    if repeats:
        raise InputError(f"The design '{name}' gives the same sample every time. {advice}")


def _learn(
    study: Study, grid: Grid, cell: Cell, truth: Mapping[str, float], first: int = 0
) -> list[Known]:
    sample, known = cell.source.sample(study.seed, first), []
    for label, model in zip(study.estimators, cell.models, strict=True):
        with blaming(label):
            parameters = model.method.parameter_names(sample(model))
            if not parameters and isinstance(model.method, OwnEstimator):
                parameters = _try_further(label, model, cell.source, study.seed)
        grid.learn(label, parameters, study.replications)
        known.append(Known(parameters, {"truth": truth}))
    return known


def _try_further(label: str, model: Model, source: Source, seed: int) -> tuple[str, ...]:
    """A function that fails on the first sample shows its parameters on a later one."""
    message = ""
    for replication in range(1, _TRIES):
        try:
            panel = source.sample(seed, replication)(model)
        except InputError:
            continue
        estimate = replace(model.method, seed=replication).estimate(panel)  # type: ignore[call-arg]
        if estimate.names:
            return estimate.names
        message = estimate.message
    message = f"Estimator '{label}' fails on the first {_TRIES} samples. {message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=7)
    return ()
