"""Studies that draw their samples from a design."""

from dataclasses import asdict

from ...estimators.errors import unknown
from ...estimators.options import changed_options, configure, option_names
from ...tasks.chunks import Cell
from ...tasks.designs import DESIGNS
from ...tasks.sources import Simulation
from ..study import Study
from .draft import Draft, Known, blaming
from .grid import Grid


def draft(study: Study) -> Draft:
    """Each cell's first sample is drawn, to check the formulas and learn the parameters."""
    arguments = dict(study.source)
    name = arguments.pop("design")
    if not isinstance(name, str) or name not in DESIGNS:
        raise unknown("design", name, DESIGNS)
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
        sample, estimators = cell.source.sample(study.seed, 0), []
        for label, model in zip(study.estimators, cell.models, strict=True):
            with blaming(label):
                parameters = model.method.parameter_names(sample(model))
            estimators.append(Known(parameters, {"truth": design.truth()}))
        cells.append(cell)
        known.append(estimators)
    fixed = {key: value for key, value in changed_options(design).items() if key not in study.grid}
    every = {key: value for key, value in asdict(design).items() if key not in study.grid}
    return Draft(grid, {"design": name, **fixed}, study.replications, cells, known, every)
