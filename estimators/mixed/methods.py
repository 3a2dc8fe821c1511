"""The methods that maximise a mixed model's likelihood. They differ in how they integrate."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from ..method import AnyFamily, Method, Structure, option

if TYPE_CHECKING:
    from ..data.formula import Formula
    from ..data.panel import Panel, Request
    from ..estimate import Estimate
    from .marginal import Marginal
    from .strategies import Outcome

_SEED = "of the draws; 0 by default, and in a study a new one for each replication"


@dataclass(frozen=True, kw_only=True)
class Mixed(Method):
    kind = "random effects"
    takes_random_effects = True
    likelihood = "marginal"

    family: AnyFamily = option("logit", "outcome model")
    trials: str | None = option(None, "column of trials, when the outcome counts successes")
    offset: str | None = option(None, "column added to the linear predictor")
    shared_variance: bool = option(False, "whether all effects are independent with one variance")
    correlated: Literal["mundlak", "chamberlain"] | None = option(
        None, "how the unit effect depends on the regressors"
    )
    initial: Literal["wooldridge", "heckman"] | None = option(
        None, "treatment of the initial outcome, with a lagged outcome"
    )

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if not formula.random:
            raise InputError(f"Method '{self.name}' needs a random effect, such as (1|group).")
        if self.shared_variance and all(term.design is None for term in formula.random):
            raise InputError("The option 'shared_variance' does not apply to ar1() or rw().")
        if self.correlated or self.initial:
            self.check_first_order(formula)
            intercepts = [
                t
                for t in formula.random
                if t.design and t.design.intercept and t.group == (self.unit,)
            ]
            if not intercepts:
                raise InputError("'correlated' and 'initial' need 'unit', and the term (1|unit).")
        if self.correlated == "chamberlain" and self.time is None:
            raise InputError("correlated='chamberlain' needs 'time' as well.")
        if self.initial and formula.lagged_outcome is None:
            raise InputError(f"The option 'initial' needs lag({formula.outcome}) in the formula.")
        if self.initial == "heckman" and (len(formula.random) > 1 or intercepts[0].design.terms):  # type: ignore[union-attr]
            raise InputError("initial='heckman' takes (1|unit) as the only random term.")
        if getattr(self, "seed", None) is not None and self.seed < 0:  # type: ignore[attr-defined]
            raise InputError("The option 'seed' must be at least 0.")

    def request(self, formula: Formula) -> Request:
        walks = any(term.kind == "rw" for term in formula.random)
        return replace(
            super().request(formula), absorbs_intercept=walks, with_static=self.initial == "heckman"
        )

    def parameter_names(self, panel: Panel) -> tuple[str, ...]:
        from .residual import RESIDUAL
        from .variances import variance_names

        panel = self.extend(panel)
        residual = [RESIDUAL] * (self.family == "gaussian")
        return (*panel.names, *variance_names(panel, self.shared_variance), *residual)

    def structure(self) -> Structure:
        return Structure(self.family)

    def extend(self, panel: Panel) -> Panel:
        """The panel with whatever ``correlated`` and ``initial`` add to it."""
        from .panel_terms import add_panel_terms

        return add_panel_terms(panel, self.correlated, self.initial)

    def estimate(self, panel: Panel) -> Estimate:
        from .fitting import fit_mixed

        model = (self.family, self.shared_variance, self.robust)
        return fit_mixed(self.extend(panel), len(panel.names), *model, self.maximize)

    @abstractmethod
    def maximize(self, marginal: Marginal) -> Outcome: ...


@dataclass(frozen=True, kw_only=True)
class Laplace(Mixed):
    name = "laplace"
    title = "mixed model by Laplace's approximation"

    def maximize(self, marginal: Marginal) -> Outcome:
        from .strategies import laplace

        return laplace(marginal)


@dataclass(frozen=True, kw_only=True)
class Agq(Mixed):
    name = "agq"
    title = "mixed model by adaptive Gauss-Hermite quadrature"

    nodes: int | None = option(None, "for each effect; by default, until the estimates settle")

    def check(self, formula: Formula) -> None:
        from .rules import MOST_NODES

        super().check(formula)
        fewest = 1 if self.name == "agq" else 2
        if self.nodes is not None and not fewest <= self.nodes <= MOST_NODES:
            raise InputError(
                f"The option 'nodes' must be from {fewest} to {MOST_NODES}, not {self.nodes}."
            )

    def maximize(self, marginal: Marginal) -> Outcome:
        from .strategies import quadrature

        return quadrature(marginal, self.nodes, adaptive=self.name == "agq")


@dataclass(frozen=True, kw_only=True)
class Ghq(Agq):
    name = "ghq"
    title = "mixed model by ordinary Gauss-Hermite quadrature"


@dataclass(frozen=True, kw_only=True)
class Glis(Mixed):
    """Brinch (2008)."""

    name = "glis"
    title = "mixed model by tilted generalised Laplace importance sampling"
    simulates = True

    draws: int = option(1000, "for each block, counting both halves of an antithetic pair")
    dispersion: float | None = option(None, "excess dispersion; by default, by the block's size")
    control_variate: bool = option(True, "whether to simulate only the departure from normality")
    antithetic: bool = option(True, "whether draws come in mirrored pairs")
    df: float | None = option(None, "degrees of freedom of a Student-t proposal")
    tilted: bool = option(True, "whether the draws follow the parameters")
    seed: int | None = option(None, _SEED)

    def check(self, formula: Formula) -> None:
        super().check(formula)
        for name in ("draws", "dispersion", "df"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise InputError(f"The option '{name}' must be at least 1, not {value}.")

    def maximize(self, marginal: Marginal) -> Outcome:
        from .rules import importance_sampler
        from .strategies import importance_sampling

        proposal = (self.dispersion, self.control_variate, self.antithetic, self.df)
        rule = importance_sampler(marginal.layout, self.draws, *proposal, self.seed or 0)
        return importance_sampling(marginal, rule, self.tilted)


@dataclass(frozen=True, kw_only=True)
class Auto(Mixed):
    name = "auto"
    title = "mixed model by the most accurate of agq, glis and laplace that is practical"
    simulates = True

    seed: int | None = option(None, _SEED)

    def maximize(self, marginal: Marginal) -> Outcome:
        from .strategies import most_accurate

        return most_accurate(marginal, self.seed or 0)
