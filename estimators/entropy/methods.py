"""The cross-entropy method's options, with the paper's symbols."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from ..method import option
from ..mixed.base import SEED, OnMarginal

if TYPE_CHECKING:
    from ..data.formula import Formula
    from ..mixed.marginal import Marginal
    from ..mixed.strategies import Outcome

_MOST_CANDIDATES = 10**6


@dataclass(frozen=True, kw_only=True)
class CrossEntropy(OnMarginal):
    name = "ce"
    title = "mixed model by the cross-entropy method"
    simulates = True

    family: Literal["logit", "probit", "cloglog", "poisson"] = option("logit", "outcome model")
    objective: Literal["marginal", "published"] = option(
        "marginal", "what ranks the candidates; 'published' is not maximum likelihood"
    )
    draws: int | None = option(None, "for each block's marginal likelihood; by default, 32 or 128")
    candidates: int | None = option(None, "N, in each iteration; by default, by the objective")
    rarity: float | None = option(None, "rho, the share kept; by default, by the objective")
    alpha: float = option(1.0, "weight of the new locations")
    beta: float = option(0.975, "final weight of the new dispersions")
    q: float = option(10.0, "how slowly the dispersions' weight rises")
    pvalue: float = option(0.1, "of Geweke's test, above which the search stops")
    window: int = option(20, "iterations before the first test")
    window_growth: float = option(0.5, "share of later iterations that the test's window gains")
    max_correlation: float = option(1.0, "published: bounds the correlations, at mean regressors")
    seed: int | None = option(None, SEED)

    @property
    def likelihood(self) -> str | None:  # type: ignore[override]
        return "marginal" if self.objective == "marginal" else None

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if self.objective == "published":
            self.refuse_sampling_weights("the published objective", "that has no robust errors")
        if series := [term for term in formula.random if term.design is None]:
            raise InputError(f"Method 'ce' cannot fit {series[0]}. Method 'glis' can.")
        self.check_at_least(draws=2, candidates=10, q=0, window=5, window_growth=0)
        for name in ("rarity", "alpha", "beta", "pvalue", "window_growth", "max_correlation"):
            value = getattr(self, name)
            if value is not None and (value > 1 or (value <= 0 and name != "window_growth")):
                raise InputError(f"The option '{name}' must lie between 0 and 1, not {value}.")
        if (self.candidates or 0) > _MOST_CANDIDATES:
            raise InputError(f"The option 'candidates' must be at most {_MOST_CANDIDATES:,}.")
        if self.objective == "published" and (self.robust or self.draws):
            raise InputError("The published objective has neither robust errors nor 'draws'.")
        if self.objective == "marginal" and self.max_correlation < 1:
            raise InputError(
                "'max_correlation' needs objective='published': maximum likelihood has no bound."
            )

    def maximize(self, marginal: Marginal) -> Outcome:
        from .fitting import cross_entropy

        return cross_entropy(marginal, self)
