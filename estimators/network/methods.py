"""The EM methods for a probit with one term of many effects. They differ in their E-step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from ..method import option
from ..mixed.base import SEED, RandomEffects

if TYPE_CHECKING:
    from ..data.formula import Formula
    from ..data.panel import Panel
    from ..estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class CorrelatedProbit(RandomEffects):
    simulates = True

    family: Literal["probit"] = option("probit", "outcome model")
    penalty: float | Literal["bic", "holdout", "q-bic", "classification"] | None = option(
        None, "on the precision matrix: a number, or the criterion that chooses one"
    )
    penalties: tuple[float, ...] | None = option(
        None, "to choose among; by default, until the fits get worse"
    )
    standardize: bool = option(True, "whether the penalty acts on effects of unit variance")
    seed: int | None = option(None, SEED)

    @property
    def likelihood(self) -> str | None:  # type: ignore[override]
        return "marginal" if self.penalty is None and self.name != "em" else None

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if self.penalty is not None:
            self.refuse_sampling_weights("a 'penalty'", "it is set against a true likelihood")
        term = formula.random[0]
        if len(formula.random) > 1 or term.design is None:
            raise InputError(
                f"Method '{self.name}' takes one random term, such as (0 + C(sector)|region). "
                "Methods 'glis' and 'laplace' take any."
            )
        if self.penalty is not None and (term.kind != "correlated" or self.shared_variance):
            raise InputError("The option 'penalty' needs correlated effects, written with one '|'.")
        if self.penalties is not None and not isinstance(self.penalty, str):
            raise InputError("The option 'penalties' needs penalty='bic', or another criterion.")
        if self.penalty is None and not self.standardize:
            raise InputError("The option 'standardize' needs a 'penalty'.")
        numbers = (self.penalty,) if isinstance(self.penalty, float) else self.penalties
        if numbers is not None and min(numbers, default=0) <= 0:
            raise InputError("A penalty must be positive. Leave 'penalty' out to have none.")
        self.check_at_least(draws=10)

    def estimate(self, panel: Panel) -> Estimate:
        return self.fit(self.extend(panel), len(panel.names))

    def fit(self, extended: Panel, own_columns: int) -> Estimate:
        from .fitting import fit_probit

        return fit_probit(extended, own_columns, self)


@dataclass(frozen=True, kw_only=True)
class Em(CorrelatedProbit):
    name = "em"
    title = "correlated probit by Tosetti and Vinciotti's approximate EM"

    moments: Literal["mean-field", "group-mean"] = option("mean-field", "the E-step's")


@dataclass(frozen=True, kw_only=True)
class Mcem(CorrelatedProbit):
    name = "mcem"
    title = "correlated probit by Monte Carlo EM with Gibbs sampling"

    draws: int = option(500, "sweeps of the sampler in an E-step")


@dataclass(frozen=True, kw_only=True)
class Ep(CorrelatedProbit):
    name = "ep"
    title = "correlated probit by EM with expectation propagation"
