"""The methods that ignore unobserved heterogeneity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..errors import InputError
from ..method import AnyFamily, Method, Structure, option

if TYPE_CHECKING:
    from ..data.formula import Formula
    from ..data.panel import Panel
    from ..estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class Pooled(Method):
    name = "pooled"
    title = "maximum likelihood without unit effects"
    kind = "no heterogeneity"
    likelihood = "marginal"

    family: AnyFamily = option("logit", "outcome model")
    trials: str | None = option(None, "column of trials, when the outcome counts successes")
    offset: str | None = option(None, "column added to the linear predictor")

    def structure(self) -> Structure:
        return Structure(self.family)

    def estimate(self, panel: Panel) -> Estimate:
        from .fitting import fit_glm, fit_linear

        if self.family == "gaussian":
            return fit_linear(panel, self.robust)
        return fit_glm(panel, self.family, self.robust)


@dataclass(frozen=True, kw_only=True)
class Lpm(Method):
    name = "lpm"
    title = "linear probability model, by least squares"
    kind = "no heterogeneity"
    takes_random_effects = True

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if formula.random:
            self.check_one_grouping(formula)
            if self.vcov == "model":
                raise InputError("With random terms, 'lpm' has only robust errors. Remove 'vcov'.")

    def parameter_names(self, panel: Panel) -> tuple[str, ...]:
        from ..mixed.parameters import all_names, ancillary_parameters

        return all_names(panel.names, ancillary_parameters(panel, shared=False, residual=False))

    def structure(self) -> Structure:
        return Structure("linear")

    def estimate(self, panel: Panel) -> Estimate:
        from .fitting import fit_linear

        if panel.terms:
            from ..indirect.fitting import fit_lpm

            return fit_lpm(panel)
        return fit_linear(panel, self.robust)
