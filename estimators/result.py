"""The result of a fit, as users see it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from . import roles
from .arrays import Floats
from .comparison.fits import Fit
from .comparison.likelihood_ratio import likelihood_ratio_test
from .data.columns import Fetched
from .data.panel import PROVENANCE, Panel, Provenance, Role
from .data.prepare import prepare
from .errors import ConvergenceWarning, DataWarning, InputError, unknown
from .estimate import Estimate, HypothesisTest
from .fitted.classification import Classification, classify
from .fitted.new_data import TableLabels, aligned
from .fitted.view import PlainView
from .mixed.inference import posterior_draws, profile_intervals
from .mixed.reporting import MixedFit, Surface
from .mixed.view import MixedView
from .model import Model
from .network.graph import Network, network_of
from .status import Status
from .summary import format_summary
from .views import require_convergence, view_of

Reader = Callable[[Any, Mapping[str, Role]], pd.DataFrame]
"""Turns what a user passes as data into a table, given the roles of some columns."""


def fit_model(model: Model, data: Any, read: Reader) -> "Result":
    """Fit and label the result, with a Python warning for whatever is amiss."""
    frame = read(data, model.request.roles)
    table = Fetched(frame)
    panel = prepare(model.request, table)
    labels = TableLabels.of(table, model.request, panel)
    del frame, table  # one that was read from a file makes room for the fit
    estimate = model.method.estimate(panel)
    for message in (*panel.warnings, *estimate.warnings):
        warnings.warn(message, DataWarning, stacklevel=3)
    if estimate.status is not Status.CONVERGED:
        warnings.warn(estimate.message, ConvergenceWarning, stacklevel=3)
    return Result(model, estimate, panel, labels, read)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted model, with statsmodels' names. It is immutable: every table is a fresh copy."""

    _model: Model
    _estimate: Estimate
    _panel: Panel
    _labels: TableLabels
    _read: Reader

    @property
    def formula(self) -> str:
        return self._model.formula

    @property
    def method(self) -> str:
        """The method's name."""
        return self._estimate.method or self._model.method.name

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
    def llf_error(self) -> float:
        """How far integration may leave a mixed model's ``llf`` from the exact value.

        It is a standard error, and zero where nothing is integrated or the integral is exact.
        """
        return self._estimate.llf_error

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
        return pd.DataFrame(self._estimate.covariance.reported.copy(), index=names, columns=names)

    def conf_int(
        self, alpha: float = 0.05, *, method: Literal["wald", "profile"] = "wald"
    ) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``, in columns 0 and 1 as statsmodels has them.

        Profile-likelihood intervals are for mixed models, and are the ones to use for variances.
        """
        _check_choice("method", method, ("wald", "profile"))
        wald = self.tidy(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1).rename_axis(None)
        if method == "wald":
            return wald
        fit = self._surface("Profile intervals")
        return pd.DataFrame(profile_intervals(fit, alpha), wald.index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each parameter: estimate, se, z, pvalue, lower and upper."""
        table = wald_table(self.params, self.bse, alpha).rename_axis("parameter")
        # Zero is the edge of a standard deviation's range, where a z test fails: see `lr_test`.
        spreads = [one.name for one in self._estimate.ancillary if one.role is roles.Role.SD]
        table.loc[spreads, ["z", "pvalue"]] = np.nan
        return table

    def summary(self) -> str:
        """The estimates as text, with what was used and what was dropped."""
        notes = (*self._panel.notes, *self._estimate.notes)
        alerts = (*self._panel.warnings, *self._estimate.warnings)
        return format_summary(self._model, self._estimate, self.tidy(), notes, alerts)

    def lr_test(self, restricted: "Result") -> HypothesisTest:
        """The likelihood-ratio test against a fit of a special case to the same observations."""
        if not isinstance(restricted, Result):
            raise InputError(f"lr_test takes another fit, not {type(restricted).__name__}.")
        fits = (
            Fit(one._model.method, one._panel, one._estimate, one._labels.index)
            for one in (self, restricted)
        )
        return likelihood_ratio_test(*fits)

    def partial_effects(
        self, *, over: Literal["all", "informative"] = "all", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Average partial effects on the outcome's mean, in the columns of ``tidy``.

        Each variable moves through all its terms. ``kind`` says whether the row is a derivative,
        or a change from 0 or from the base level. The average is ``over`` all units, where one
        whose outcome never changes has no effect, or the informative only; ``units`` counts them.
        """
        _check_choice("over", over, ("all", "informative"))
        effects, units = self._view.partial_effects(over != "all")
        found = pd.DataFrame(effects, columns=["variable", "kind", "estimate", "se"]).set_index(
            "variable"
        )
        table = wald_table(found["estimate"].astype(float), found["se"].astype(float), alpha)
        return table.assign(kind=found["kind"], over=over, units=units)

    def predict(
        self,
        data: Any = None,
        *,
        scale: Literal["response", "linear"] = "response",
        effects: Literal["conditional", "average"] = "conditional",
    ) -> pd.Series:
        """The outcome's mean, or the linear predictor, in the order and index of the data.

        Without ``data`` these are the fitted values. A row that could not be used gives NaN. Random
        effects are at their conditional modes, or are averaged over their distribution.
        """
        _check_choice("scale", scale, ("response", "linear"))
        _check_choice("effects", effects, ("conditional", "average"))
        view, request = self._view, self._model.request
        table = self._read_new(data)
        return view.predict(request, self._labels, table, scale == "linear", effects == "average")

    def simulate(self, *, seed: int = 0) -> pd.Series:
        """New outcomes from the fit, in the order and index of the data; random effects are new."""
        drawn = self._view.simulator()(np.random.default_rng(_whole_number("seed", seed, 0)))
        return aligned(drawn.outcome, drawn.rows, self._labels.index)

    def unit_effects(self) -> pd.Series:
        """Each unit's best intercept given the estimates; infinite if its outcome never changes."""
        if not (isinstance(self._view, PlainView) and self._view.structure.unit_effects):
            raise InputError(f"Method '{self.method}' has no unit effects that are fixed.")
        return self._view.unit_effects(self._model.request, self._labels)

    def time_effects(self) -> pd.Series:
        """Each period's effect, with the first informative one at zero."""
        if not (isinstance(self._view, PlainView) and self._view.structure.time_effects):
            raise InputError("The model was fitted without time_effects=True.")
        return self._view.time_effects(self._model.request, self._labels)

    def random_effects(self) -> pd.DataFrame:
        """Conditional modes and their errors: group, level, effect, estimate and se."""
        self._mixed("Random effects")
        assert isinstance(self._view, MixedView)
        return self._view.random_effects(self._labels)

    def posterior(
        self, draws: int = 1000, *, seed: int = 0, widening: float = 1.55
    ) -> pd.DataFrame:
        """Independent draws of a mixed model's parameters, by rejection sampling.

        The prior is flat in the coefficients and in the logs of the standard deviations. Proposals
        are normal, with the standard errors times ``widening``.
        """
        fit = self._surface("Posterior draws")
        if not (isinstance(widening, int | float) and 1 <= widening <= 10):
            raise InputError(f"widening must lie between 1 and 10, not {widening!r}.")
        counts = (_whole_number("draws", draws, 1), widening, _whole_number("seed", seed, 0))
        return pd.DataFrame(posterior_draws(fit, *counts), columns=list(self._estimate.names))

    def network(self, penalty: float | None = None) -> Network:
        """How the effects of the term with most correlated ones depend on one another.

        After a path of penalties, ``penalty`` picks the nearest fit on it, not the chosen one.
        """
        return network_of(self._mixed("Networks"), penalty)

    def classification(
        self,
        data: Any = None,
        *,
        threshold: float | None = None,
        effects: Literal["conditional", "average"] = "conditional",
    ) -> Classification:
        """How well ``predict`` tells the ones from the zeros, in ``data`` or in the fitted rows.

        A row is classed as one if its probability exceeds ``threshold``, which by default is the
        share of ones among the fitted rows.
        """
        table = self._read_new(data)
        predicted = self.predict(table, effects=effects).to_numpy()
        return classify(self._model.request, self._panel, table, predicted, threshold)

    def simulation_errors(self) -> pd.DataFrame:
        """After a simulated likelihood: each estimate's ``error`` over seeds, and its ``tau``.

        After the default method, ``error`` is the likely distance from the exact estimate, which is
        zero if the route was exact.
        """
        if self._estimate.simulation is not None:
            table = self._estimate.simulation.copy()
        elif self._model.method.name == "auto" and self.method != "ep" and self.converged:
            table = np.zeros((len(self._estimate.names), 2))
        else:
            raise InputError(
                "Only a fit by 'auto', 'glis', 'sml', 'ce' or 'mcem' that converged has simulation "
                "errors."
            )
        return pd.DataFrame(table, list(self._estimate.names), ["error", "tau"])

    def __repr__(self) -> str:
        return f"<Result of {self.method}: {self.formula} ({self.status})>"

    def _read_new(self, data: Any) -> pd.DataFrame | None:
        """With the reader's warnings. A DataFrame has been read before, and has given them."""
        if data is None:
            return None
        table = self._read(data, self._model.request.roles)
        if not isinstance(data, pd.DataFrame):
            for message in table.attrs.get(PROVENANCE, Provenance()).warnings:
                warnings.warn(message, DataWarning, stacklevel=3)
        return table

    def _labelled(self, values: Floats) -> pd.Series:
        return pd.Series(
            values.copy(), index=_index(self._estimate.names).copy(deep=True), copy=False
        )

    def _mixed(self, what: str) -> MixedFit:
        if self._panel.terms:
            require_convergence(self._estimate)
        if not isinstance(self._estimate.details, MixedFit):
            raise InputError(f"{what} are for mixed models, and method '{self.method}' fits none.")
        return self._estimate.details

    def _surface(self, what: str) -> Surface:
        surface = self._mixed(what).surface
        if self._panel.sampling:
            raise InputError(f"{what} need a true likelihood, and sampling weights leave none.")
        if surface is None:
            raise InputError(
                f"{what} need the whole likelihood, which this fit by '{self.method}' does not "
                "keep. Methods 'agq', 'glis' and 'laplace' do."
            )
        return surface

    @cached_property
    def _view(self) -> PlainView | MixedView:
        return view_of(self._model.method, self._panel, self._estimate)


@lru_cache(maxsize=64)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Making one takes as long as a tenth of a small fit."""
    return pd.Index(list(names))


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise unknown("value", value, choices, f" of {name}")


def _whole_number(name: str, value: int, least: int) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def wald_table(estimate: pd.Series, se: pd.Series, alpha: float) -> pd.DataFrame:
    if not (isinstance(alpha, float) and 0 < alpha < 1):
        raise InputError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    z, margin = estimate / se, ndtri(1 - alpha / 2) * se
    interval = {"lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame(
        {"estimate": estimate, "se": se, "z": z, "pvalue": 2 * ndtr(-z.abs()), **interval}
    )
