"""Grouped designs from Brinch (2008): the probit experiments of section 5.2, and salamanders."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar

from ...estimators.method import option
from .base import Design

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

_PROBIT = {"family": "probit"}

# Table 10. It prints the first row of the covariance matrix and one more entry.
_SLOPES = ("x2", "x3", "x4", "x5", "x6")
_COEFFICIENTS = (0.0, 0.5, -1.0, 1.0, -0.5, 0.0)
_VARIANCE = 0.25
_FIRST_ROW = (_VARIANCE, 0.12, -0.12, 0.09, -0.09, 0.12)
_SECOND_WITH_THIRD = -0.16

_MATING = {"Intercept": 1.0, "wsf": -3.0, "wsm": -0.7, "wsf:wsm": 3.6}  # near the estimates
_PER_SEX, _PARTNERS = 10, 6


@dataclass(frozen=True, kw_only=True)
class RandomInterceptProbit(Design):
    """Equation (36)."""

    name = "random-intercept-probit"
    title = "probit with one effect for each cluster"
    options: ClassVar[dict[str, str]] = _PROBIT

    clusters: int = option(1000, "number of clusters")
    size: int = option(10, "rows in each")
    sigma: float = option(0.655, "standard deviation of the effects")

    def __post_init__(self) -> None:
        self._check_size("clusters", "size")
        self._check_spreads("sigma")

    @property
    def formula(self) -> str:
        return "y ~ x1 + x2 + (1|cluster)"

    def truth(self) -> dict[str, float]:
        return {"Intercept": 0.0, "x1": 1.0, "x2": 1.0, "sd(1|cluster)": self.sigma}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        import numpy as np

        cluster = np.repeat(np.arange(self.clusters), self.size)
        x1, x2 = rng.integers(2, size=len(cluster)), rng.integers(2, size=self.clusters)[cluster]
        effect = rng.normal(0.0, self.sigma, self.clusters)[cluster]
        y = x1 + x2 + effect + rng.normal(size=len(cluster)) > 0
        return {"cluster": cluster, "y": y.astype(float), "x1": x1, "x2": x2}


@dataclass(frozen=True, kw_only=True)
class ThreeLevelProbit(Design):
    """Equation (37)."""

    name = "three-level-probit"
    title = "probit with effects for clusters and for groups within them"
    options: ClassVar[dict[str, str]] = _PROBIT

    clusters: int = option(100, "number of clusters")
    groups: int = option(10, "groups in each cluster")
    size: int = option(10, "rows in each group")
    sigma2: float = option(1.225, "standard deviation of the groups' effects")
    sigma3: float = option(1.035, "standard deviation of the clusters' effects")

    def __post_init__(self) -> None:
        self._check_size("clusters", "groups", "size")
        self._check_spreads("sigma2", "sigma3")

    @property
    def formula(self) -> str:
        return "y ~ 1 + (1|cluster) + (1|group)"

    def truth(self) -> dict[str, float]:
        return {"Intercept": 0.0, "sd(1|cluster)": self.sigma3, "sd(1|group)": self.sigma2}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        import numpy as np

        group = np.repeat(np.arange(self.clusters * self.groups), self.size)
        cluster = group // self.groups
        latent = rng.normal(0.0, self.sigma3, self.clusters)[cluster]
        latent += rng.normal(0.0, self.sigma2, self.clusters * self.groups)[group]
        y = latent + rng.normal(size=len(group)) > 0
        return {"cluster": cluster, "group": group, "y": y.astype(float)}


@dataclass(frozen=True, kw_only=True)
class RandomCoefficientProbit(Design):
    """Equation (38), with a constant and five standard normal regressors."""

    name = "random-coefficient-probit"
    title = "probit with six correlated random coefficients"
    options: ClassVar[dict[str, str]] = _PROBIT

    clusters: int = option(300, "number of clusters")
    size: int = option(50, "rows in each")

    def __post_init__(self) -> None:
        self._check_size("clusters", "size")

    @property
    def formula(self) -> str:
        terms = " + ".join(_SLOPES)
        return f"y ~ {terms} + ({terms}|cluster)"

    def truth(self) -> dict[str, float]:
        effects, covariance = ("1", *_SLOPES), _covariance()
        truth = dict(zip(("Intercept", *_SLOPES), _COEFFICIENTS, strict=True))
        truth |= {f"sd({name}|cluster)": _VARIANCE**0.5 for name in effects}
        for i, j in combinations(range(len(effects)), 2):
            truth[f"cor({effects[i]},{effects[j]}|cluster)"] = covariance[i][j] / _VARIANCE
        return truth

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        import numpy as np

        cluster = np.repeat(np.arange(self.clusters), self.size)
        x = rng.normal(size=(len(_SLOPES), len(cluster)))
        own = rng.multivariate_normal(
            _COEFFICIENTS, _covariance(), self.clusters, method="cholesky"
        )
        latent = own[cluster, 0] + (own[cluster, 1:].T * x).sum(axis=0)
        y = latent + rng.normal(size=len(cluster)) > 0
        return {"cluster": cluster, "y": y.astype(float), **dict(zip(_SLOPES, x, strict=True))}


def _covariance() -> list[list[float]]:
    """Slopes whose covariance is not printed are independent given the intercept's effect.

    Of all completions of the table, that one has the largest determinant.
    """
    matrix = [[a * b / _VARIANCE for b in _FIRST_ROW] for a in _FIRST_ROW]
    for i, row in enumerate(matrix):
        row[i] = _VARIANCE
    matrix[1][2] = matrix[2][1] = _SECOND_WITH_THIRD
    return matrix


@dataclass(frozen=True, kw_only=True)
class CrossedLogit(Design):
    """In each closed group, ten females each meet three males of either population."""

    name = "crossed-logit"
    title = "logit with crossed effects, shaped like the salamander mating experiment"

    groups: int = option(6, "closed groups of 10 females and 10 males")
    sigma_female: float = option(1.2, "standard deviation of the females' effects")
    sigma_male: float = option(1.1, "standard deviation of the males' effects")

    def __post_init__(self) -> None:
        self._check_size("groups", rows_each=_PER_SEX * _PARTNERS)
        self._check_spreads("sigma_female", "sigma_male")

    @property
    def formula(self) -> str:
        return "y ~ wsf * wsm + (1|female) + (1|male)"

    def truth(self) -> dict[str, float]:
        return _MATING | {"sd(1|female)": self.sigma_female, "sd(1|male)": self.sigma_male}

    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        import numpy as np

        group, own, turn = (axis.ravel() for axis in np.indices((self.groups, _PER_SEX, _PARTNERS)))
        half = _PER_SEX // 2
        wsf, wsm = own // half, turn % 2
        female, male = (
            group * _PER_SEX + own,
            group * _PER_SEX + wsm * half + (own + turn // 2) % half,
        )
        latent = np.dot(list(_MATING.values()), [np.ones(len(own)), wsf, wsm, wsf * wsm])
        for animal, sigma in ((female, self.sigma_female), (male, self.sigma_male)):
            latent += rng.normal(0.0, sigma, self.groups * _PER_SEX)[animal]
        y = latent + rng.logistic(size=len(own)) > 0
        return {"female": female, "male": male, "y": y.astype(float), "wsf": wsf, "wsm": wsm}
