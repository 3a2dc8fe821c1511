"""The result of a fit, as users see it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .arrays import Floats
from .data.panel import Panel, Role
from .data.prepare import prepare
from .errors import ConvergenceWarning, DataWarning, InputError, counted, unknown
from .estimate import Estimate, HypothesisTest
from .fitted import prediction
from .fitted.means import mean
from .fitted.model import FittedModel, fitted_model
from .fitted.partial import average_partial_effects
from .model import Model
from .status import Status
from .summary import format_summary

Reader = Callable[[Any, Mapping[str, Role]], pd.DataFrame]
"""Turns what a user passes as data into a table, given the roles of some columns."""


def fit_model(model: Model, data: Any, read: Reader) -> "Result":
    """Fit and label the result, with a Python warning for whatever is amiss."""
    table = read(data, model.request.roles)
    panel = prepare(model.request, table)
    estimate = model.method.estimate(panel)
    for message in (*panel.warnings, *estimate.warnings):
        warnings.warn(message, DataWarning, stacklevel=3)
    if estimate.status is not Status.CONVERGED:
        warnings.warn(estimate.message, ConvergenceWarning, stacklevel=3)
    labels = prediction.TableLabels.of(table, model.request, panel)
    return Result(model, estimate, panel, labels, read)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted model, with statsmodels' names. It is immutable: every table is a fresh copy."""

    _model: Model
    _estimate: Estimate
    _panel: Panel
    _labels: prediction.TableLabels
    _read: Reader

    @property
    def formula(self) -> str:
        return self._model.formula

    @property
    def method(self) -> str:
        """The method's name."""
        return self._model.method.name

    @property
    def params(self) -> pd.Series:
        """The estimates. Regressors that the data do not identify are left out."""
        return self._labelled(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, NaN if the fit did not converge."""
        return self._labelled(self._estimate.se)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a zero coefficient, from the normal distribution."""
        return self.tidy()["pvalue"].rename(None).rename_axis(None)

    @property
    def llf(self) -> float:
        """The log-likelihood that the method maximises, with all its constants."""
        return self._estimate.llf

    @property
    def nobs(self) -> int:
        """The number of rows that enter the likelihood."""
        return self._estimate.nobs

    @property
    def status(self) -> str:
        """converged, boundary, max-iterations, separation, singular or error."""
        return self._estimate.status.value

    @property
    def converged(self) -> bool:
        """Whether the status is ``converged`` or ``boundary``."""
        return self._estimate.status.converged

    @property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """The method's own tests by name, each with a ``statistic`` and a ``pvalue``."""
        return MappingProxyType(dict(self._estimate.tests))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = list(self._estimate.names)
        return pd.DataFrame(self._estimate.covariance.matrix.copy(), index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at level ``1 - alpha``, in columns 0 and 1 as statsmodels has them."""
        return self.tidy(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1).rename_axis(None)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each parameter: estimate, se, z, pvalue, lower and upper."""
        return _wald_table(self.params, self.bse, alpha).rename_axis("parameter")

    def summary(self) -> str:
        """The estimates as text, with what was used and what was dropped."""
        notes = (*self._panel.notes, *self._estimate.notes)
        alerts = (*self._panel.warnings, *self._estimate.warnings)
        return format_summary(self._model, self._estimate, self.tidy(), notes, alerts)

    def partial_effects(
        self, *, over: Literal["all", "informative"] = "all", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Average partial effects on the outcome's mean, in the columns of ``tidy``.

        Each variable moves through all its terms. ``kind`` says whether the row is a derivative
        or a change from 0, or from the base level, and ``over`` what is averaged over: all units,
        where one whose outcome never changes has no effect, or the informative units only.
        """
        if over not in ("all", "informative"):
            raise unknown("value", over, ("all", "informative"), " of over")
        model, panel = self._fitted, self._panel
        effects, rows = average_partial_effects(
            model, self._estimate.covariance.matrix, over != "all"
        )
        found = pd.DataFrame(effects, columns=["variable", "kind", "estimate", "se"])
        found = found.set_index("variable")
        if panel.unit is None:
            population = f"all {counted(len(rows), 'row')}"
        else:
            units, every = len(np.unique(panel.unit[rows])), len(panel.runs().first)
            kind = "informative unit" if over != "all" else "unit"
            whole = over != "all" or units == every
            population = f"all {counted(units, kind)}" if whole else f"{units:,} of {every:,} units"
        table = _wald_table(found["estimate"], found["se"], alpha)
        return table.assign(kind=found["kind"], over=population)

    def predict(
        self, data: Any = None, *, scale: Literal["response", "linear"] = "response"
    ) -> pd.Series:
        """The outcome's mean, or the linear predictor, in the order and index of the data.

        Without ``data`` these are the fitted values. A row that could not be used gives NaN.
        """
        if scale not in ("response", "linear"):
            raise unknown("scale", scale, ("response", "linear"))
        model, request = self._fitted, self._model.request
        if data is None:
            predictor = prediction.fitted_predictor(model, self._labels)
        else:
            table = self._read(data, request.roles)
            predictor = prediction.new_predictor(model, self._labels, request, table)
        if scale == "linear":
            return predictor
        return pd.Series(mean(model.structure.family, predictor.to_numpy()), index=predictor.index)

    def unit_effects(self) -> pd.Series:
        """Each unit's best intercept given the estimates; infinite if its outcome never changes."""
        if not self._fitted.structure.unit_effects:
            raise InputError(f"Method '{self.method}' has no unit effects.")
        return prediction.unit_effects(self._fitted, self._labels, self._model.request.unit)

    def time_effects(self) -> pd.Series:
        """Each period's effect, with the first informative one at zero."""
        if not self._fitted.structure.time_effects:
            raise InputError("The model was fitted without time_effects=True.")
        return prediction.time_effects(self._fitted, self._labels, self._model.request.time)

    def __repr__(self) -> str:
        return f"<Result of {self.method}: {self.formula} ({self.status})>"

    def _labelled(self, values: Floats) -> pd.Series:
        return pd.Series(values.copy(), index=list(self._estimate.names))

    @cached_property
    def _fitted(self) -> FittedModel:
        return fitted_model(self._model.method, self._panel, self._estimate)


def _wald_table(estimate: pd.Series, se: pd.Series, alpha: float) -> pd.DataFrame:
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}.")
    z, margin = estimate / se, ndtri(1 - alpha / 2) * se
    interval = {"lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame(
        {"estimate": estimate, "se": se, "z": z, "pvalue": 2 * ndtr(-z.abs()), **interval}
    )
