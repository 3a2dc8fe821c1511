"""A function that takes a table and returns estimates, as a method like any other."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...estimators.arrays import Floats
from ...estimators.data.formula import Formula
from ...estimators.data.names import find_name
from ...estimators.data.panel import Panel, Request
from ...estimators.errors import InputError, listing
from ...estimators.estimate import Covariance, Estimate
from ...estimators.method import Method
from ...estimators.model import Model
from ...estimators.status import Status
from .function import Call, OwnFunction

RNG = "rng"
_NO_FORMULA = Formula("", False, (), frozenset())
_RESEEDED = (
    "The estimator reseeded a global generator, so it would use the same random numbers in "
    f"every replication. Give it an argument '{RNG}', and draw from that."
)


def own_model(
    function: OwnFunction, arguments: Mapping[str, Any], index: Mapping[str, Any]
) -> Model:
    """``index`` holds the options by which a resampling scheme divides the rows."""
    call = function.bind(arguments, (RNG,))
    return Model("", OwnEstimator(call=call), Request(_NO_FORMULA, "real", whole=True, **index))


@dataclass(frozen=True, kw_only=True)
class OwnEstimator(Method):
    title = "a function of the user's"
    kind = "own"
    simulates = True

    call: Call
    seed: int | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.call.function.name

    def parameter_names(self, panel: Panel) -> tuple[str, ...]:
        """Only a fit can tell, and it gives none if it fails."""
        return self.estimate(panel).names

    def estimate(self, panel: Panel) -> Estimate:
        """Whatever the function does, this returns: a failure is a status with its reason."""
        seed, rows = self.seed or 0, len(panel.rows)
        supplied = (
            {RNG: np.random.default_rng(seed)} if RNG in self.call.function.parameters else {}
        )
        outcome = self.call(table_of(panel), seed, **supplied)
        nothing = _estimate((), np.empty(0), np.empty(0), rows)
        if outcome.failure:
            return nothing.failing(Status.ERROR, outcome.failure)
        try:
            estimate = replace(_estimate(*_read(outcome.value), rows), cautions=outcome.warnings)
            status = _status(outcome.value)
        except Exception as error:  # reading its attributes runs the user's code too
            shown = " ".join(repr(outcome.value).split())[:80]
            return nothing.failing(Status.ERROR, f"The estimator returned {shown}: {error}")
        if outcome.reseeded:
            return estimate.failing(Status.ERROR, _RESEEDED)
        if not status.converged:
            return estimate.failing(status, "The estimator says that it did not converge.")
        if bad := [
            n for n, p in zip(estimate.names, estimate.params, strict=True) if not np.isfinite(p)
        ]:
            return estimate.failing(Status.ERROR, f"No finite estimate of {listing(bad)}.")
        return replace(estimate, status=status)


def table_of(panel: Panel) -> pd.DataFrame:
    """A copy of the sample's rows. A unit that a bootstrap drew twice becomes two units."""
    assert panel.whole is not None
    source, unit, cluster = panel.whole
    table = pd.DataFrame(source).take(panel.rows).reset_index(drop=True).copy()
    table.attrs = {}
    if np.bincount(panel.rows, minlength=1).max() > 1:
        for name, codes in ((unit, panel.unit), (cluster, panel.cluster)):
            if name is not None:
                table[find_name(name, table)] = np.array(codes)
    return table


def _estimate(names: tuple[str, ...], params: Floats, se: Floats, rows: int) -> Estimate:
    covariance = Covariance(np.diag(se**2), "the estimator's own")
    return Estimate(names, params, covariance, np.nan, Status.CONVERGED, "", 0, rows, None)


def _read(value: Any) -> tuple[tuple[str, ...], Floats, Floats]:
    """Names, estimates and standard errors."""
    errors = None
    if isinstance(value, tuple) and len(value) == 2:
        value, errors = value
    elif hasattr(value, "params") and not isinstance(value, pd.Series):
        value, errors = value.params, getattr(value, "bse", getattr(value, "std_errors", None))
    by_name = isinstance(value, Mapping | pd.Series) and len(value) > 0
    if not by_name or not all(isinstance(name, str) for name in value.keys()):  # noqa: SIM118
        raise InputError("it must return estimates by name, as in {'x': (estimate, se)}.")
    if not isinstance(errors, Mapping | pd.Series | None) or len(set(value.keys())) < len(value):
        raise InputError("each estimate and each standard error needs one name.")
    names, numbers = tuple(value.keys()), np.empty((2, len(value)))
    for j, (name, entry) in enumerate(value.items()):
        paired = isinstance(entry, tuple | list) and len(entry) == 2 and errors is None
        estimate, se = entry if paired else (entry, None if errors is None else errors.get(name))
        numbers[:, j] = _number(estimate, name), np.nan if se is None else _number(se, name)
        if numbers[1, j] < 0:
            raise InputError(f"the standard error of '{name}' is negative.")
    return names, numbers[0], np.where(np.isinf(numbers[1]), np.nan, numbers[1])


def _number(value: Any, name: str) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"'{name}' is not a number.")
    return float(array.item())


def _status(value: Any) -> Status:
    """As a fit by this package or by statsmodels reports it."""
    if isinstance(value, Mapping | pd.Series | tuple):
        return Status.CONVERGED
    if isinstance(status := getattr(value, "status", None), str) and status in list(Status):
        return Status(status)
    search = getattr(value, "mle_retvals", None) or {}
    converged = getattr(value, "converged", search.get("converged", True))
    return Status.CONVERGED if converged else Status.MAX_ITERATIONS
