"""The methods that estimate each unit's effect: section 1.2.1 of Valentini's thesis."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal

from ..errors import InputError
from ..method import Method, Structure, option

if TYPE_CHECKING:
    from ..data.formula import Formula
    from ..data.panel import Panel, Request
    from ..estimate import Estimate
    from .subpanels import Subpanels

_TIME_EFFECTS = "whether each period has an effect too"
_BANDWIDTH = "lags of the score allowed for; 1 with a lagged outcome, else 0"
_SUBPANELS = "number of sub-panels in a split"


@dataclass(frozen=True, kw_only=True)
class FixedEffects(Method):
    """A subclass may add the options ``time_effects``, ``bandwidth`` and ``subpanels``."""

    kind = "fixed-effects likelihood"
    needs: ClassVar[tuple[str, ...]] = ("unit",)
    absorbs_intercept = True

    family: Literal["logit", "probit", "cloglog", "poisson"] = option("logit", "outcome model")
    offset: str | None = option(None, "column added to the linear predictor")

    def check(self, formula: Formula) -> None:
        super().check(formula)
        for name in ("time_effects", "bandwidth"):
            if getattr(self, name, None) and self.time is None:
                raise InputError(f"The option '{name}' needs 'time' as well.")
        self.check_at_least(bandwidth=0, subpanels=2, seed=0)

    def request(self, formula: Formula) -> Request:
        request = super().request(formula)
        in_order = getattr(self, "bandwidth", None) or hasattr(self, "subpanels")
        return replace(request, spaced=True) if in_order else request

    def structure(self) -> Structure:
        return Structure(
            self.family,
            unit_effects=True,
            time_effects=getattr(self, "time_effects", False),
            corrected=not isinstance(self, Fe),
            bandwidth=getattr(self, "bandwidth", None),
        )


@dataclass(frozen=True, kw_only=True)
class Binary(FixedEffects):
    family: Literal["logit", "probit", "cloglog"] = option("logit", "outcome model")


@dataclass(frozen=True, kw_only=True)
class Fe(FixedEffects):
    name = "fe"
    likelihood = "marginal"
    title = "maximum likelihood with unit effects, uncorrected"

    time_effects: bool = option(False, _TIME_EFFECTS)

    def estimate(self, panel: Panel) -> Estimate:
        from .maximum import fit_fixed_effects

        return fit_fixed_effects(panel, self.family, self.time_effects, self.robust)


@dataclass(frozen=True, kw_only=True)
class FeAnalytical(FixedEffects):
    name = "fe-analytical"
    title = "fixed effects less an estimate of their bias"

    time_effects: bool = option(False, _TIME_EFFECTS)
    form: Literal["fernandez-val", "hahn-newey"] = option(
        "fernandez-val", "whether the bias comes from expected or from sample moments"
    )
    bandwidth: int | None = option(None, _BANDWIDTH)
    iterated: bool = option(False, "whether to evaluate the bias at the corrected estimate")

    def estimate(self, panel: Panel) -> Estimate:
        from .analytical import fit_analytical

        correction = (self.form, self.bandwidth, self.iterated)
        estimate = fit_analytical(panel, self.family, self.time_effects, self.robust, *correction)
        if not self.time_effects:
            return estimate
        return self.doubting_scale(estimate, panel, "The correction for time effects")


@dataclass(frozen=True, kw_only=True)
class Jackknife(FixedEffects):
    """Combines the estimates of sub-panels, and likewise their partial effects."""

    needs = ("unit", "time")

    @abstractmethod
    def divide(self, panel: Panel) -> Subpanels: ...

    def structure(self) -> Structure:
        return super().structure()._replace(corrected=False, divide=self.divide)

    def estimate(self, panel: Panel) -> Estimate:
        from .jackknife import fit_jackknife

        two_way = self.structure().time_effects
        return fit_jackknife(panel, self.family, two_way, self.robust, self.divide)


@dataclass(frozen=True, kw_only=True)
class FeJackknife(Jackknife):
    name = "fe-jackknife"
    title = "fixed effects with the leave-one-period-out jackknife, for static models"

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if formula.dynamic_terms:
            raise InputError("Method 'fe-jackknife' cannot correct a dynamic model; 'spj' can.")

    def divide(self, panel: Panel) -> Subpanels:
        from .subpanels import leave_period_out

        return leave_period_out(panel)


@dataclass(frozen=True, kw_only=True)
class Spj(Jackknife):
    name = "spj"
    title = "split-panel jackknife of the estimate"

    time_effects: bool = option(False, _TIME_EFFECTS)
    subpanels: int = option(2, _SUBPANELS)
    seed: int | None = option(None, "of the random split of the units, with time effects")

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if self.seed is not None and not self.time_effects:
            raise InputError(
                "Method 'spj' draws nothing, and takes no 'seed', without time effects."
            )

    def divide(self, panel: Panel) -> Subpanels:
        from .maximum import fewest_rows
        from .subpanels import split_panel

        fewest = fewest_rows(panel, self.family)
        return split_panel(panel, self.subpanels, fewest, self.time_effects, self.seed or 0)


@dataclass(frozen=True, kw_only=True)
class SpjLikelihood(FixedEffects):
    name = "spj-likelihood"
    title = "split-panel jackknife of the profile likelihood"
    needs = ("unit", "time")

    subpanels: int = option(2, _SUBPANELS)
    # The curvature of this objective is not the variance of its gradient.
    vcov: Literal["robust"] = option("robust", "kind of standard errors")

    def estimate(self, panel: Panel) -> Estimate:
        from .jackknife import fit_jackknifed_likelihood
        from .subpanels import split_panel

        plan = split_panel(panel, self.subpanels, fewest=2, two_way=False, seed=0)
        return fit_jackknifed_likelihood(plan, self.family, self.robust)


@dataclass(frozen=True, kw_only=True)
class Mml(Binary):
    name = "mml"
    title = "Carro's modified maximum likelihood"

    def check(self, formula: Formula) -> None:
        super().check(formula)
        self.check_first_order(formula)

    def estimate(self, panel: Panel) -> Estimate:
        from .modified import carro, fit_modified

        return fit_modified(panel, self.family, self.robust, carro)


@dataclass(frozen=True, kw_only=True)
class Mpl(Mml):
    name = "mpl"
    title = "modified profile likelihood"

    def estimate(self, panel: Panel) -> Estimate:
        from .modified import fit_modified, severini

        return fit_modified(panel, self.family, self.robust, severini)


@dataclass(frozen=True, kw_only=True)
class FePenalized(Binary):
    name = "fe-penalized"
    title = "fixed effects by a penalised likelihood"

    form: Literal["bester-hansen", "trace", "determinant"] = option(
        "bester-hansen", "the penalty; the last two are Arellano and Hahn's"
    )
    bandwidth: int | None = option(None, _BANDWIDTH)

    def estimate(self, panel: Panel) -> Estimate:
        from .modified import fit_penalized

        return fit_penalized(panel, self.family, self.robust, self.form, self.bandwidth)
