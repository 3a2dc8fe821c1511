"""The conditional methods. Equation numbers are those of Valentini's thesis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from ..method import Method, Structure, option

if TYPE_CHECKING:
    from ..data.formula import Formula
    from ..data.panel import Panel
    from ..estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class Conditional(Method):
    kind = "conditional"
    absorbs_intercept = True


@dataclass(frozen=True, kw_only=True)
class Cml(Conditional):
    """Equation (1.14), and its Poisson counterpart."""

    name = "cml"
    likelihood = "conditional"
    title = "conditional maximum likelihood for a static model"
    needs = ("unit",)

    family: Literal["logit", "poisson"] = option("logit", "outcome model")
    offset: str | None = option(None, "column added to the linear predictor")

    def structure(self) -> Structure:
        return Structure(self.family, unit_effects=True, posterior=self.family == "logit")

    def estimate(self, panel: Panel) -> Estimate:
        from .fitting import fit_static

        return fit_static(panel, self.family, self.robust)


@dataclass(frozen=True, kw_only=True)
class FirstOrder(Conditional):
    """A logit model in which the previous outcome has one coefficient."""

    needs = ("unit", "time")

    family: Literal["logit"] = option("logit", "outcome model")

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if formula.lagged_outcome is None:
            raise InputError(
                f"Method '{self.name}' is for dynamic models. Add lag({formula.outcome}) to the "
                "formula, or use method 'cml'."
            )
        self.check_first_order(formula)


@dataclass(frozen=True, kw_only=True)
class Qe(FirstOrder):
    """Equation (3.7)."""

    name = "qe"
    likelihood = "conditional"
    title = "quadratic exponential model"

    def estimate(self, panel: Panel) -> Estimate:
        from .fitting import fit_quadratic
        from .statistics import consecutive_ones

        return fit_quadratic(panel, consecutive_ones, self.robust)


@dataclass(frozen=True, kw_only=True)
class QeExtended(FirstOrder):
    """Equation (1.18)."""

    name = "qe-extended"
    likelihood = "conditional"
    title = "quadratic exponential model with last-period terms"

    def parameter_names(self, panel: Panel) -> tuple[str, ...]:
        from .statistics import extended_names

        return extended_names(panel)

    def estimate(self, panel: Panel) -> Estimate:
        from .fitting import fit_extended

        return fit_extended(panel, self.robust)


@dataclass(frozen=True, kw_only=True)
class QeEqual(FirstOrder):
    """The modified model of section 3.3.3."""

    name = "qe-equal"
    tests = ("state-dependence",)
    likelihood = "conditional"
    title = "quadratic exponential model of equal pairs, testing state dependence"

    def estimate(self, panel: Panel) -> Estimate:
        from .fitting import fit_equal_pairs

        return fit_equal_pairs(panel, self.robust)


@dataclass(frozen=True, kw_only=True)
class Pcml(FirstOrder):
    """Equation (1.20)."""

    name = "pcml"
    title = "pseudo conditional maximum likelihood for the dynamic logit"
    uses_initial_rows = True

    vcov: Literal["two-step", "model", "robust"] = option(  # type: ignore[assignment]
        "two-step", "kind of standard errors"
    )

    def structure(self) -> Structure:
        return Structure("logit", unit_effects=True, posterior=True)

    def estimate(self, panel: Panel) -> Estimate:
        from .pcml import fit_pcml

        return fit_pcml(panel, self.vcov)


@dataclass(frozen=True, kw_only=True)
class Hk(FirstOrder):
    """Honore and Kyriazidou (2000), summed over all pairs of periods."""

    name = "hk"
    title = "Honore-Kyriazidou kernel-weighted conditional logit for the dynamic logit"

    vcov: Literal["robust"] = option("robust", "kind of standard errors")
    bandwidth: float | None = option(None, "of the kernel, in the continuous regressors' units")
    discrete: tuple[str, ...] | None = option(None, "regressors to match exactly, not by kernel")

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if self.bandwidth is not None and self.bandwidth <= 0:
            raise InputError(f"The option 'bandwidth' must be positive, not {self.bandwidth}.")

    def structure(self) -> Structure:
        return Structure("logit", unit_effects=True, posterior=True)

    def estimate(self, panel: Panel) -> Estimate:
        from .hk import fit_hk

        estimate = fit_hk(panel, self.bandwidth, self.discrete)
        if self.bandwidth is not None:
            return estimate
        return self.doubting_scale(estimate, panel, "The default bandwidth")
