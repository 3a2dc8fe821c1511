"""The result of a fit, as users see it."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import pandas as pd
from scipy.special import ndtr, ndtri

from .arrays import Floats
from .errors import InputError
from .estimate import Estimate, HypothesisTest
from .method import Method
from .summary import format_summary


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted model, with statsmodels' names. It is immutable: every table is a fresh copy."""

    formula: str
    _method: Method
    _estimate: Estimate
    _data_notes: tuple[str, ...]
    _data_warnings: tuple[str, ...]

    @property
    def method(self) -> str:
        """The method's name."""
        return self._method.name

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
        return self._labelled(2 * ndtr(-self.tvalues.abs().to_numpy()))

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
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, not {alpha}.")
        margin = ndtri(1 - alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each parameter: estimate, se, z, pvalue, lower and upper."""
        interval = self.conf_int(alpha)
        table = {
            "estimate": self.params,
            "se": self.bse,
            "z": self.tvalues,
            "pvalue": self.pvalues,
            "lower": interval[0],
            "upper": interval[1],
        }
        return pd.DataFrame(table).rename_axis("parameter")

    def summary(self) -> str:
        """The estimates as text, with what was used and what was dropped."""
        notes = (*self._data_notes, *self._estimate.notes)
        warnings = (*self._data_warnings, *self._estimate.warnings)
        return format_summary(
            self.formula, self._method, self._estimate, self.tidy(), notes, warnings
        )

    def __repr__(self) -> str:
        return f"<Result of {self.method}: {self.formula} ({self.status})>"

    def _labelled(self, values: Floats) -> pd.Series:
        return pd.Series(values.copy(), index=list(self._estimate.names))
