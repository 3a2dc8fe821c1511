"""The selection designs of section 2.7 of Valentini's thesis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from ...estimators.method import option
from .base import LOGISTIC_SD, PanelDesign, binary_chain

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

    from ...estimators.arrays import Floats

_LOADINGS = {"hk1": 0.5, "hk2": 0.8}  # of the selection effect on the outcome's: (2.24), (2.25)
_PERIODS_IN_EFFECT = 3


@dataclass(frozen=True, kw_only=True)
class SelectionDesign(PanelDesign):
    """s = 1{eta + intercept + x + m + u > 0}; the outcome's error has correlation rho with u."""

    options: ClassVar[dict[str, str]] = {**PanelDesign.options, "selection": "s ~ x + m"}

    periods: int = option(5, "number of periods, the initial one included")
    rho: float = option(0.0, "correlation of the two equations' errors")
    phi: float = option(0.0, "state dependence; unless it is 0, the formula has lag(y)")
    effects: Literal["benchmark", "hk1", "hk2"] = option("benchmark", "how unit effects are drawn")
    intercept: float = option(0.0, "of the selection equation")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("rho", abs(self.rho) <= 1, "between -1 and 1")

    def truth(self) -> dict[str, float]:
        return {"x": 1.0, "lag(y)": self.phi, "rho": self.rho}

    def _with_lag(self, formula: str) -> str:
        return f"{formula} + lag(y)" if self.phi else formula

    def _draw(self, rng: Generator) -> tuple[Floats, dict[str, Floats]]:
        """The outcome's latent variable without s and the lag, and the other columns."""
        shape = (2, max(self.periods, _PERIODS_IN_EFFECT), self.units)
        x, m = rng.normal(0.0, LOGISTIC_SD, shape)
        own_alpha, own_eta = rng.normal(size=(2, self.units))
        if self.effects == "benchmark":
            shared = (x + m)[: self.periods].mean(axis=0)
            alpha, eta = shared + own_alpha, shared + own_eta
        else:
            alpha, loading = x[:_PERIODS_IN_EFFECT].mean(axis=0), _LOADINGS[self.effects]
            eta = loading * alpha + math.sqrt(1 - loading**2) * own_eta
        x, m = x[: self.periods], m[: self.periods]
        u, v = rng.logistic(size=(2, *x.shape))
        s = (eta + self.intercept + x + m + u > 0).astype(float)
        error = self.rho * u + math.sqrt(1 - self.rho**2) * v  # equation (2.5)
        return alpha + x + error, {"s": s, "x": x, "m": m}


@dataclass(frozen=True, kw_only=True)
class EndogenousDummy(SelectionDesign):
    name = "endogenous-dummy"
    title = "logit with a binary regressor whose own error is correlated with the outcome's"

    @property
    def formula(self) -> str:
        return self._with_lag("y ~ x + s")

    def truth(self) -> dict[str, float]:
        return super().truth() | {"s": 1.0}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        latent, columns = self._draw(rng)
        return self._columns(1, binary_chain(latent + columns["s"], self.phi), **columns)


@dataclass(frozen=True, kw_only=True)
class SampleSelection(SelectionDesign):
    name = "sample-selection"
    title = "logit whose outcome is seen only where s is 1"

    intercept: float = option(1.0, "of the selection equation; -1, 1, 3 hide about 60%, 40%, 20%")

    @property
    def formula(self) -> str:
        return self._with_lag("y ~ x")

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        latent, columns = self._draw(rng)
        y = binary_chain(latent, self.phi)
        y[columns["s"] == 0] = math.nan
        return self._columns(1, y, **columns)
