"""What the methods for mixed models share: options, checks and the way to a fit."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal

from ..errors import InputError
from ..method import AnyFamily, Method, Structure, option

if TYPE_CHECKING:
    from ..data.formula import Formula, RandomTerm
    from ..data.panel import Panel, Request
    from ..estimate import Estimate
    from .marginal import Marginal
    from .strategies import Outcome

SEED = "of the draws; 0 by default, and in a study a new one for each replication"


@dataclass(frozen=True, kw_only=True)
class RandomEffects(Method):
    """What every method for a model with normal effects has."""

    kind = "random effects"
    takes_random_effects = True
    likelihood: ClassVar[str | None] = "marginal"

    family: AnyFamily = option("logit", "outcome model")
    trials: str | None = option(None, "column of trials, when the outcome counts successes")
    offset: str | None = option(None, "column added to the linear predictor")
    shared_variance: bool = option(False, "whether all effects are independent with one variance")
    correlated: Literal["mundlak", "chamberlain"] | None = option(
        None, "how the unit effect depends on the regressors"
    )

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if not formula.random:
            raise InputError(f"Method '{self.name}' needs a random effect, such as (1|group).")
        if self.shared_variance and all(term.design is None for term in formula.random):
            raise InputError("The option 'shared_variance' does not apply to ar1() or rw().")
        if self.correlated:
            self.unit_term(formula)
        if self.correlated == "chamberlain" and self.time is None:
            raise InputError("correlated='chamberlain' needs 'time' as well.")
        self.check_at_least(seed=0)

    def unit_term(self, formula: Formula) -> RandomTerm:
        """The term whose intercept the options for panels are about."""
        self.check_first_order(formula)
        for term in formula.random:
            if term.design and term.design.intercept and term.group == (self.unit,):
                return term
        raise InputError("'correlated' and 'initial' need 'unit', and the term (1|unit).")

    def parameter_names(self, panel: Panel) -> tuple[str, ...]:
        from .parameters import all_names, ancillary_parameters

        panel = self.extend(panel)
        ancillary = ancillary_parameters(panel, self.shared_variance, self.family == "gaussian")
        return all_names(panel.names, ancillary)

    def structure(self) -> Structure:
        return Structure(self.family)

    def extend(self, panel: Panel) -> Panel:
        """The panel with whatever ``correlated`` and ``initial`` add to it."""
        from .panel_terms import add_panel_terms

        return add_panel_terms(panel, self.correlated, getattr(self, "initial", None))


@dataclass(frozen=True, kw_only=True)
class OnMarginal(RandomEffects):
    """A method that is handed the marginal likelihood, to maximise it or only to evaluate it."""

    def estimate(self, panel: Panel) -> Estimate:
        from .fitting import fit_mixed

        model = (self.family, self.shared_variance, self.robust)
        return fit_mixed(self.extend(panel), len(panel.names), *model, self.maximize)

    @abstractmethod
    def maximize(self, marginal: Marginal) -> Outcome: ...


@dataclass(frozen=True, kw_only=True)
class Mixed(OnMarginal):
    initial: Literal["wooldridge", "heckman"] | None = option(
        None, "treatment of the initial outcome, with a lagged outcome"
    )

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if not self.initial:
            return
        design = self.unit_term(formula).design
        if formula.lagged_outcome is None:
            raise InputError(f"The option 'initial' needs lag({formula.outcome}) in the formula.")
        if self.initial == "heckman" and (len(formula.random) > 1 or (design and design.terms)):
            raise InputError("initial='heckman' takes (1|unit) as the only random term.")

    def request(self, formula: Formula) -> Request:
        walks = any(term.kind == "rw" for term in formula.random)
        return replace(
            super().request(formula), absorbs_intercept=walks, with_static=self.initial == "heckman"
        )
