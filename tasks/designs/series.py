"""Designs with random effects and dependence over time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from ...estimators.method import option
from .base import Design, PanelDesign, binary_chain

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

_UNSEEN_PERIODS = 25


@dataclass(frozen=True, kw_only=True)
class StochasticVolatility(Design):
    """y_t = sigma exp(h_t / 2) e_t, with a stationary autoregression h."""

    name = "stochastic-volatility"
    title = "normal changes whose log variance follows an autoregression"
    options: ClassVar[dict[str, str]] = {"family": "volatility"}

    periods: int = option(945, "length of the series")
    sigma: float = option(0.63, "standard deviation of y when the autoregression is at zero")
    sigma_eta: float = option(0.17, "standard deviation of its innovations")
    phi: float = option(0.974, "its coefficient")

    def __post_init__(self) -> None:
        self._check_size("periods")
        self._check_spreads("sigma_eta")
        self._require("sigma", self.sigma > 0, "positive")
        self._require("phi", abs(self.phi) < 1, "between -1 and 1")

    @property
    def formula(self) -> str:
        return "y ~ 1 + ar1(t)"

    def truth(self) -> dict[str, float]:
        return {
            "Intercept": 2 * math.log(self.sigma),
            "sd(ar1)": self.sigma_eta,
            "phi(ar1)": self.phi,
        }

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        import numpy as np
        from scipy.signal import lfilter

        innovation = rng.normal(0.0, self.sigma_eta, self.periods)
        innovation[0] /= math.sqrt(1 - self.phi**2)
        log_variance = lfilter([1.0], [1.0, -self.phi], innovation)
        y = rng.normal(0.0, self.sigma * np.exp(log_variance / 2))
        return {"t": np.arange(1, self.periods + 1), "y": y}


@dataclass(frozen=True, kw_only=True)
class DynamicRandomEffects(PanelDesign):
    """The process has long been running when it is first seen, so y_0 reveals the unit's effect."""

    name = "dynamic-random-effects"
    title = "dynamic probit with a random effect and an endogenous initial outcome"
    options: ClassVar[dict[str, str]] = {**PanelDesign.options, "family": "probit"}

    periods: int = option(4, "periods beyond the initial observation")
    gamma: float = option(0.5, "state dependence")
    beta: float = option(1.0, "coefficient of x")
    sigma: float = option(1.0, "standard deviation of the effects")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_spreads("sigma")

    @property
    def formula(self) -> str:
        return "y ~ x + lag(y) + (1|id)"

    def truth(self) -> dict[str, float]:
        return {"Intercept": 0.0, "x": self.beta, "lag(y)": self.gamma, "sd(1|id)": self.sigma}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        x, error = rng.normal(size=(2, _UNSEEN_PERIODS + 1 + self.periods, self.units))
        y = binary_chain(
            rng.normal(0.0, self.sigma, self.units) + self.beta * x + error, self.gamma
        )
        return self._columns(0, y[_UNSEEN_PERIODS:], x=x[_UNSEEN_PERIODS:])
