"""The estimators of Calzolari, Mealli and Rampichini (2001) that maximise no likelihood."""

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


@dataclass(frozen=True, kw_only=True)
class ByEquations(OnMarginal):
    likelihood = None

    family: Literal["logit", "probit"] = option("logit", "outcome model")

    def check(self, formula: Formula) -> None:
        super().check(formula)
        self.check_one_grouping(formula)
        if formula.dynamic_terms:
            raise InputError(
                f"Method '{self.name}' needs regressors that do not depend on the effects, so it "
                f"cannot fit '{formula.dynamic_terms[0].name}'. Method 'agq' can."
            )


@dataclass(frozen=True, kw_only=True)
class Mql(ByEquations):
    name = "mql"
    title = "mixed model by marginal quasi-likelihood, which is biased"

    def maximize(self, marginal: Marginal) -> Outcome:
        from .fitting import mql

        return mql(marginal, self.robust)


@dataclass(frozen=True, kw_only=True)
class IiMql(ByEquations):
    name = "ii-mql"
    title = "mixed model by indirect inference from marginal quasi-likelihood"
    simulates = True

    simulations: int = option(50, "number of simulated samples")
    smooth: bool = option(True, "whether probabilities stand in for simulated zeros and ones")
    matching: Literal["score", "calibration"] = option("score", "what is made equal, and how")
    seed: int | None = option(None, SEED)

    def check(self, formula: Formula) -> None:
        super().check(formula)
        self.check_at_least(simulations=1)

    def maximize(self, marginal: Marginal) -> Outcome:
        from .fitting import indirect_inference

        how = (self.matching == "score", self.simulations, self.smooth, self.seed or 0)
        return indirect_inference(marginal, self.name.removeprefix("ii-"), *how, self.robust)


@dataclass(frozen=True, kw_only=True)
class IiLpm(IiMql):
    name = "ii-lpm"
    title = "mixed model by indirect inference from a linear probability model"
