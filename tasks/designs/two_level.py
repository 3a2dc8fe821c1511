"""The designs of Calzolari, Mealli and Rampichini (2001) and Bee et al. (2016)."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar

from ...estimators.method import option
from .base import Design

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

    from ...estimators.arrays import Floats

_SLOPES = ("x1", "x2", "x3")
_EFFECTS, _COEFFICIENTS = ("1", *_SLOPES), ("Intercept", *_SLOPES)
_SPREADS = (0.1, 0.2, 0.5, 1.0)


@dataclass(frozen=True, kw_only=True)
class RandomInterceptLogit(Design):
    """Calzolari's Model 1, (4.2)."""

    name = "random-intercept-logit"
    title = "logit with one effect for each group"

    groups: int = option(500, "number of groups")
    size: int = option(10, "rows in each")
    sigma: float = option(math.sqrt(0.5), "standard deviation of each effect")

    def __post_init__(self) -> None:
        self._check_size("groups", "size")
        self._check_spreads("sigma")

    @property
    def formula(self) -> str:
        return "y ~ x + (1|g)"

    def truth(self) -> dict[str, float]:
        return {"Intercept": 0.0, "x": 1.0, "sd(1|g)": self.sigma}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        import numpy as np

        x, standard = (
            rng.normal(size=(self.groups, self.size)),
            rng.normal(size=(2, self.groups, 1)),
        )
        y = x + self.sigma * self._effect(x, standard) + rng.logistic(size=x.shape) > 0
        group = np.repeat(np.arange(self.groups), self.size)
        return {"g": group, "y": y.astype(float).ravel(), "x": x.ravel()}

    def _effect(self, x: Floats, standard: Floats) -> Any:
        return standard[0]


@dataclass(frozen=True, kw_only=True)
class RandomSlopeLogit(RandomInterceptLogit):
    """Calzolari's Model 2, (4.3)."""

    name = "random-slope-logit"
    title = "logit with a random intercept and a correlated random slope"

    groups: int = option(1000, "number of groups")
    size: int = option(5, "rows in each")
    correlation: float = option(0.6, "of the two effects")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("correlation", abs(self.correlation) <= 1, "between -1 and 1")

    @property
    def formula(self) -> str:
        return "y ~ x + (x|g)"

    def truth(self) -> dict[str, float]:
        return super().truth() | {
            "sd(x|g)": self.sigma,
            "cor(1,x|g)": self.correlation,
        }

    def _effect(self, x: Floats, standard: Floats) -> Any:
        slope = self.correlation * standard[0] + math.sqrt(1 - self.correlation**2) * standard[1]
        return standard[0] + slope * x


@dataclass(frozen=True, kw_only=True)
class FixedRegressors(Design):
    """Bee's experiments keep three normal regressors and a random grouping in all replications."""

    coefficients: ClassVar[tuple[float, ...]] = (1.0, 2.0, 3.0, 4.0)

    rows: int = option(250, "number of rows")
    groups: int = option(3, "number of groups")
    layout: int = option(0, "seed of the regressors and the grouping")

    def __post_init__(self) -> None:
        self._check_size("rows")
        self._require("groups", 2 <= self.groups <= self.rows, "from 2 to the number of rows")
        self._check_spreads("layout")

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(_SLOPES)} + ({' + '.join(_SLOPES)}|g)"

    def truth(self) -> dict[str, float]:
        return dict(zip(_COEFFICIENTS, self.coefficients, strict=True))

    @abstractmethod
    def _effects(self, standard: Floats) -> Floats:
        """From standard normals to the groups' effects on the four coefficients."""

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        import numpy as np

        fixed = np.random.default_rng(self.layout)
        x, group = (
            fixed.normal(size=(len(_SLOPES), self.rows)),
            fixed.integers(self.groups, size=self.rows),
        )
        own = (self.coefficients + self._effects(rng.normal(size=(self.groups, 4))))[group]
        eta = own[:, 0] + (own[:, 1:].T * x).sum(axis=0)
        counts = self.options.get("family") == "poisson"
        y = rng.poisson(np.exp(eta)) if counts else eta + rng.logistic(size=self.rows) > 0
        return {"g": group, "y": y.astype(float), **dict(zip(_SLOPES, x, strict=True))}


@dataclass(frozen=True, kw_only=True)
class SharedVarianceLogit(FixedRegressors):
    """Section 3.4.1."""

    name = "shared-variance-logit"
    title = "logit with four independent random coefficients of one variance"
    options: ClassVar[dict[str, Any]] = {"shared_variance": True}

    sigma: float = option(0.1, "standard deviation of the effects")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_spreads("sigma")

    def truth(self) -> dict[str, float]:
        return super().truth() | {f"sd({name}|g)": self.sigma for name in _EFFECTS}

    def _effects(self, standard: Floats) -> Floats:
        return self.sigma * standard


@dataclass(frozen=True, kw_only=True)
class SharedVariancePoisson(SharedVarianceLogit):
    name = "shared-variance-poisson"
    title = "Poisson with four independent random coefficients of one variance"
    options: ClassVar[dict[str, Any]] = {"shared_variance": True, "family": "poisson"}
    coefficients = (-0.3, 0.2, 0.4, 0.8)


@dataclass(frozen=True, kw_only=True)
class EquicorrelatedLogit(FixedRegressors):
    name = "equicorrelated-logit"
    title = "logit with four random coefficients, equally correlated and of unequal variances"
    coefficients = (1.0, 1.0, 1.0, 1.0)

    correlation: float = option(0.2, "of each pair of effects")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("correlation", -1 / 3 < self.correlation < 1, "above -1/3 and below 1")

    def truth(self) -> dict[str, float]:
        spreads = {f"sd({name}|g)": sd for name, sd in zip(_EFFECTS, _SPREADS, strict=True)}
        pairs = {f"cor({a},{b}|g)": self.correlation for a, b in combinations(_EFFECTS, 2)}
        return super().truth() | spreads | pairs

    def _effects(self, standard: Floats) -> Floats:
        import numpy as np

        root = np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(4))
        return np.asarray(standard @ root.T * _SPREADS)


@dataclass(frozen=True, kw_only=True)
class GroupedLogit(SharedVarianceLogit):
    """Section 4."""

    name = "grouped-logit"
    title = "logit with steep slopes, fixed regressors and one effect for each group"
    options: ClassVar[dict[str, Any]] = {}

    groups: int = option(50, "number of groups")
    sigma: float = option(0.5, "standard deviation of the effects")

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(_SLOPES)} + (1|g)"

    def truth(self) -> dict[str, float]:
        return FixedRegressors.truth(self) | {"sd(1|g)": self.sigma}

    def _effects(self, standard: Floats) -> Floats:
        return standard * (self.sigma, 0.0, 0.0, 0.0)
