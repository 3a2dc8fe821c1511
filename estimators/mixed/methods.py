"""The methods that maximise a mixed model's likelihood. They differ in how they integrate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from ..method import option
from .base import SEED, Mixed

if TYPE_CHECKING:
    from ..data.formula import Formula
    from ..data.panel import Panel
    from ..estimate import Estimate
    from .marginal import Marginal
    from .strategies import Outcome


@dataclass(frozen=True, kw_only=True)
class Laplace(Mixed):
    name = "laplace"
    title = "mixed model by Laplace's approximation"

    def maximize(self, marginal: Marginal) -> Outcome:
        from .second_opinion import check_laplace
        from .strategies import laplace

        return check_laplace(marginal, laplace(marginal))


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
    seed: int | None = option(None, SEED)

    def check(self, formula: Formula) -> None:
        super().check(formula)
        self.check_at_least(draws=1, dispersion=1, df=1)

    def maximize(self, marginal: Marginal) -> Outcome:
        from .rules import importance_sampler
        from .second_opinion import check_importance_sampling
        from .strategies import importance_sampling

        proposal = (self.dispersion, self.control_variate, self.antithetic, self.df)
        rule = importance_sampler(marginal.layout, self.draws, *proposal, self.seed or 0)
        outcome = importance_sampling(marginal, rule)
        outcome = check_importance_sampling(marginal, outcome, self.seed or 0)
        if self.tilted:
            return outcome
        from .simple import without_tilting

        return without_tilting(marginal, outcome)


@dataclass(frozen=True, kw_only=True)
class Sml(Mixed):
    """Calzolari, Mealli and Rampichini (2001), section 3.2."""

    name = "sml"
    title = "mixed model by simulated maximum likelihood"
    simulates = True

    draws: int = option(256, "for each group; powers of two suit Sobol points")
    sequence: Literal["sobol", "random"] = option("sobol", "scrambled Sobol, or pseudo-random")
    seed: int | None = option(None, SEED)

    def check(self, formula: Formula) -> None:
        super().check(formula)
        self.check_one_grouping(formula)
        self.check_at_least(draws=2)

    def maximize(self, marginal: Marginal) -> Outcome:
        from .strategies import simulated_likelihood

        return simulated_likelihood(marginal, self.draws, self.sequence == "sobol", self.seed or 0)


@dataclass(frozen=True, kw_only=True)
class Auto(Mixed):
    name = "auto"
    title = "mixed model by near-exact maximum likelihood, checked by a second route"
    simulates = True

    seed: int | None = option(None, SEED)

    def estimate(self, panel: Panel) -> Estimate:
        from ..network.methods import Ep
        from .default import settles_correlated_probit, suits_correlated_probit

        if (
            self.family == "probit"
            and self.initial != "heckman"
            and not self.shared_variance
            and not self.sampling
            and suits_correlated_probit(panel)
        ):
            method = Ep(vcov=self.vcov, cluster=self.cluster)
            estimate = method.fit(self.extend(panel), len(panel.names))
            if settles_correlated_probit(panel, estimate):
                return estimate
        return super().estimate(panel)

    def maximize(self, marginal: Marginal) -> Outcome:
        from .default import most_accurate

        return most_accurate(marginal, self.seed or 0)
