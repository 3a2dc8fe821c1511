"""The dynamic logit design of Valentini's thesis, equations (1.23) and (1.24)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...estimators.method import option
from .base import Design

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

_LOGISTIC_SD = math.pi / math.sqrt(3)
_PERIODS_IN_EFFECT = 4


@dataclass(frozen=True, kw_only=True)
class DynamicLogit(Design):
    """y_t = 1{alpha + beta x_t + gamma y_{t-1} + e_t > 0}, with no lag at t = 0.

    x is normal with the variance of the logistic e, and alpha is the mean of x_0 to x_3.
    """

    name = "dynamic-logit"
    title = "dynamic logit whose unit effects are correlated with the regressor"

    units: int = option(500, "number of units")
    periods: int = option(4, "periods beyond the initial observation")
    gamma: float = option(0.5, "state dependence")
    beta: float = option(1.0, "coefficient of x")

    def __post_init__(self) -> None:
        self._check_size(self.units, self.periods)

    @property
    def formula(self) -> str:
        return "y ~ x + lag(y)"

    def truth(self) -> dict[str, float]:
        return {"x": self.beta, "lag(y)": self.gamma, "alpha": 1.0}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        import numpy as np

        length = self.periods + 1
        x = rng.normal(0.0, _LOGISTIC_SD, (max(length, _PERIODS_IN_EFFECT), self.units))
        alpha = x[:_PERIODS_IN_EFFECT].mean(axis=0)
        x = x[:length]
        latent = alpha + self.beta * x + rng.logistic(size=x.shape)
        y = np.empty_like(x)
        y[0] = latent[0] > 0
        for t in range(1, length):
            y[t] = latent[t] + self.gamma * y[t - 1] > 0
        return {
            "id": np.repeat(np.arange(self.units), length),
            "t": np.tile(np.arange(length), self.units),
            "y": y.T.ravel(),
            "x": x.T.ravel(),
            "alpha": np.repeat(alpha, length),
        }
