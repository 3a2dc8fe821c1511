"""Numbers that a study keeps of each fit, beside its estimates. It asks for them by kind."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..estimators.arrays import Floats
from ..estimators.data.panel import Panel
from ..estimators.estimate import Estimate
from ..estimators.fitted.classification import classify
from ..estimators.fitted.new_data import TableLabels
from ..estimators.model import Model
from ..estimators.views import view_of
from .designs.sectors import Sectors
from .seeds import sample_stream
from .sources import Simulation, Source

FALSE_POSITIVES = (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
"""Where an ROC curve is read off, so that curves can be averaged over replications."""
_OF_A_CLASSIFIER = (
    "auc",
    "true_positive",
    "false_positive",
    *(f"roc({rate})" for rate in FALSE_POSITIVES),
)


class Fit(NamedTuple):
    """One that converged, and where its sample came from."""

    model: Model
    panel: Panel
    estimate: Estimate
    seconds: float
    source: Source
    seed: int
    replication: int


class Kind(NamedTuple):
    needs: str  # in words, for a study in which no estimator gives it
    names: Callable[[Source, Model, tuple[str, ...]], Sequence[str]]
    """Given an estimator's parameters too; empty if it has no such statistic."""
    values: Callable[[Fit], Iterator[tuple[str, float]]]


def _pvalues(fit: Fit) -> Iterator[tuple[str, float]]:
    for name, test in fit.estimate.tests.items():
        yield f"pvalue({name})", test.pvalue


def _simulation_names(_: Source, model: Model, parameters: tuple[str, ...]) -> list[str]:
    if model.method.name not in ("glis", "sml", "ce", "mcem", "auto"):
        return []
    return [f"{what}({name})" for what in ("simulation_error", "tau") for name in parameters]


def _simulation_errors(fit: Fit) -> Iterator[tuple[str, float]]:
    if fit.estimate.simulation is not None:
        for name, (error, tau) in zip(fit.estimate.names, fit.estimate.simulation, strict=True):
            yield f"simulation_error({name})", error
            yield f"tau({name})", tau


def _sectors(source: Source) -> Sectors | None:
    design = source.design if isinstance(source, Simulation) else None
    return design if isinstance(design, Sectors) else None


def _prediction_names(source: Source, model: Model, _: tuple[str, ...]) -> list[str]:
    predicts = _sectors(source) is not None and model.method.structure() is not None
    return [f"prediction_{name}" for name in _OF_A_CLASSIFIER] if predicts else []


def _prediction(fit: Fit) -> Iterator[tuple[str, float]]:
    """Of as many new firms, which meet the same effects."""
    design, request = _sectors(fit.source), fit.model.request
    assert design is not None
    rng = sample_stream(fit.seed, fit.source.key, fit.replication)
    fitted, new = map(pd.DataFrame, islice(design.samples(rng), 2))
    view = view_of(fit.model.method, fit.panel, fit.estimate)
    predicted = view.predict(request, TableLabels.of(fitted, request, fit.panel), new, False, False)
    found = classify(request, fit.panel, new, predicted.to_numpy(), None)
    correct = found.table["correct"]
    return _classifier("prediction", found.roc.to_numpy(), (1 - correct[0], correct[1]))


def _network_names(source: Source, model: Model, parameters: tuple[str, ...]) -> list[str]:
    design = _sectors(source)
    if design is None or getattr(model.method, "penalty", None) is None:
        return []
    effects = model.request.formula.random[0].design  # a penalty takes one term
    assert effects is not None
    same = len(effects.terms) == 1 and set(design.spread_names()) <= set(parameters)
    return [f"network_{name}" for name in _OF_A_CLASSIFIER] if same else []


def _network(fit: Fit) -> Iterator[tuple[str, float]]:
    """The links that each penalty on the path finds. The first is the fit's own."""
    design = _sectors(fit.source)
    assert design is not None
    pairs = np.triu_indices(design.sectors, 1)
    linked = design.precision()[pairs] != 0
    found = np.array([stop.precision[pairs] != 0 for stop in fit.estimate.details.path])
    with np.errstate(invalid="ignore"):  # a small network may lack links, or gaps
        rates = np.column_stack(
            [found[:, among].sum(axis=1) / among.sum() for among in (~linked, linked)]
        )
    return _classifier("network", rates, rates[0])


def _classifier(
    subject: str, points: Floats, chosen: Floats | tuple[float, float]
) -> Iterator[tuple[str, float]]:
    """Points are (false positive, true positive) rates. Straight lines join them to the corners."""
    if np.isnan(points).any():
        return
    points = np.vstack([(0.0, 0.0), points, (1.0, 1.0)])
    false, true = points[np.lexsort(points.T[::-1])].T
    curve = np.interp(FALSE_POSITIVES, false, true)  # the top, where the curve rises straight up
    values = (np.trapezoid(true, false), chosen[1], chosen[0], *curve)
    for name, value in zip(_OF_A_CLASSIFIER, values, strict=True):
        yield f"{subject}_{name}", value


_SECTORS = "the design 'sector-probit' or 'credit-portfolio'"
KINDS = {
    "llf": Kind(
        "a method of this package",
        lambda _, model, __: ["llf"] * (model.method.kind != "own"),
        lambda fit: iter([("llf", fit.estimate.llf)]),
    ),
    "seconds": Kind("", lambda *_: ["seconds"], lambda fit: iter([("seconds", fit.seconds)])),
    "tests": Kind(
        "a method with tests of its own, such as 'selection' or 'qe-equal'",
        lambda _, model, __: [f"pvalue({name})" for name in model.method.tests],
        _pvalues,
    ),
    "simulation": Kind(
        "the method 'glis', 'sml', 'ce' or 'mcem'", _simulation_names, _simulation_errors
    ),
    "prediction": Kind(f"{_SECTORS}, and a method that predicts", _prediction_names, _prediction),
    "network": Kind(f"{_SECTORS}, its effects, and a 'penalty'", _network_names, _network),
}


def measure(kind: str, fit: Fit) -> Iterator[tuple[str, float]]:
    """The statistics of this kind that the fit has."""
    if KINDS[kind].names(fit.source, fit.model, fit.estimate.names):
        yield from KINDS[kind].values(fit)
