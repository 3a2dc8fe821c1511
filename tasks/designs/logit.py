"""The logit designs of Valentini's thesis, equations (1.23) and (1.24)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...estimators.method import option
from .base import LOGISTIC_SD, PanelDesign, binary_chain

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

_PERIODS_IN_EFFECT = 4


@dataclass(frozen=True, kw_only=True)
class StaticLogit(PanelDesign):
    """y_t = 1{alpha + beta x_t + e_t > 0}.

    x is normal with the variance of the logistic e, and alpha is the mean of its first four values.
    """

    name = "static-logit"
    title = "static logit whose unit effects are correlated with the regressor"

    beta: float = option(1.0, "coefficient of x")

    @property
    def formula(self) -> str:
        return "y ~ x"

    def own_estimators(self) -> dict[str, dict[str, Any]]:
        return {"infeasible": {"method": "pooled", "formula": f"{self.formula} + alpha - 1"}}

    def truth(self) -> dict[str, float]:
        return {"x": self.beta, "alpha": 1.0, "lag(y)": 0.0}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        return self._draw(rng, first_period=1, gamma=0.0)

    def _draw(self, rng: Generator, first_period: int, gamma: float) -> dict[str, NDArray[Any]]:
        length = self.periods + 1 - first_period
        x = rng.normal(0.0, LOGISTIC_SD, (max(length, _PERIODS_IN_EFFECT), self.units))
        alpha, x = x[:_PERIODS_IN_EFFECT].mean(axis=0), x[:length]
        y = binary_chain(alpha + self.beta * x + rng.logistic(size=x.shape), gamma)
        return self._columns(first_period, y, x=x, alpha=alpha)


@dataclass(frozen=True, kw_only=True)
class DynamicLogit(StaticLogit):
    """The same with gamma y_{t-1} added, after an initial observation at t = 0."""

    name = "dynamic-logit"
    title = "dynamic logit whose unit effects are correlated with the regressor"

    periods: int = option(4, "periods beyond the initial observation")
    gamma: float = option(0.5, "state dependence")

    @property
    def formula(self) -> str:
        return "y ~ x + lag(y)"

    def truth(self) -> dict[str, float]:
        return super().truth() | {"lag(y)": self.gamma}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        return self._draw(rng, first_period=0, gamma=self.gamma)


@dataclass(frozen=True, kw_only=True)
class OneLongUnit(DynamicLogit):
    """Section 3.4, where the longest unit decides how long a fit takes."""

    name = "one-long-unit"
    title = "dynamic logit in which the last unit is seen for longer than the others"

    units: int = option(250, "number of units")
    periods: int = option(5, "periods beyond the initial observation")
    longest: int = option(20, "the same for the last unit")

    def __post_init__(self) -> None:
        self._check_size("units", "longest")
        self._require("periods", 1 <= self.periods <= self.longest, "from 1 to 'longest'")

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        whole = DynamicLogit(
            units=self.units, periods=self.longest, beta=self.beta, gamma=self.gamma
        ).draw(rng)
        seen = (whole["t"] <= self.periods) | (whole["id"] == self.units - 1)
        return {name: column[seen] for name, column in whole.items()}
