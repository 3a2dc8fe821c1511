"""The designs of Tosetti and Vinciotti (2018): firms in regions, with correlated sector effects."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar

from ...estimators.method import option
from .base import Design

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

    from ...estimators.arrays import Floats, Ints

    Columns = dict[str, NDArray[Any]]

_LINKS_EACH, _MARGIN = 3, 0.2
_LARGEST_NETWORK = 1000

# The mean and standard deviation among the surviving firms of Table 2, and Table 4's coefficient.
_ACCOUNTS = {
    "leverage": (0.817, 1.243, 0.0215),
    "net_worth": (6.315, 22.461, 0.0001),
    "cash": (0.333, 0.348, -0.1150),
    "current_liabilities": (1.826, 5.283, -0.0063),
    "retained_profits": (-0.030, 0.594, -0.1428),
    "receivables": (0.006, 0.029, -0.7437),
    "trade_credit": (0.197, 0.302, 0.0309),
    "trade_debt": (0.155, 0.231, -0.2094),
    "size": (12.311, 2.899, -0.0814),
    "age": (2.382, 0.927, -0.1956),
}
_GDP = (10.229, 0.447, 0.0133)
_AGE_RISK = 0.0479
_SLOPES = {name: row[2] for name, row in _ACCOUNTS.items()} | {
    "age_risk": _AGE_RISK,
    "gdp": _GDP[2],
}


@lru_cache(maxsize=16)
def sparse_network(size: int, seed: int, stream: int = 0) -> tuple[Floats, Floats]:
    """A correlation matrix and its inverse, in which each pair is linked with chance 3 / size."""
    import numpy as np

    links = np.triu(
        np.random.default_rng([seed, stream]).random((size, size)) < _LINKS_EACH / size, 1
    )
    precision = (links | links.T).astype(np.float64)
    np.fill_diagonal(precision, abs(np.linalg.eigvalsh(precision)[0]) + _MARGIN)
    covariance = np.linalg.inv(precision)
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    return covariance / scale, precision * scale


@dataclass(frozen=True, kw_only=True)
class Sectors(Design):
    options: ClassVar[dict[str, Any]] = {"family": "probit"}

    regions: int = option(200, "number of regions")
    sectors: int = option(10, "number of sectors")
    sigma: float = option(1.0, "standard deviation of each sector's effect")
    network: int = option(0, "seed of the links between sectors, the same in all replications")

    def __post_init__(self) -> None:
        self._check_spreads("sigma", "network")
        self._require(
            "sectors", 2 <= self.sectors <= _LARGEST_NETWORK, f"from 2 to {_LARGEST_NETWORK}"
        )

    def truth(self) -> dict[str, float]:
        correlation = sparse_network(self.sectors, self.network)[0]
        names = self._effect_names()
        return dict.fromkeys(self.spread_names(), self.sigma) | {
            f"cor({names[a]},{names[b]}|region)": float(correlation[a, b])
            for a, b in combinations(range(self.sectors), 2)
        }

    def spread_names(self) -> list[str]:
        return [f"sd({name}|region)" for name in self._effect_names()]

    def _effect_names(self) -> list[str]:
        return [f"C(sector)[{sector}]" for sector in range(self.sectors)]

    def precision(self) -> Floats:
        """Of effects with unit variances; zero where two sectors have no link."""
        return sparse_network(self.sectors, self.network)[1]

    def draw(self, rng: Generator) -> Columns:
        return next(self.samples(rng))

    def samples(self, rng: Generator) -> Iterator[Columns]:
        """The sample, and then others of new firms in the same regions, with the same effects."""
        regional: Columns = {}
        region, sector, latent, x = self._firms(rng, regional)
        effects = self.sigma * _correlated(rng, self.regions, self.sectors, self.network, 0)
        while True:
            y = latent + effects[region, sector] + rng.normal(size=len(region)) > 0
            yield {"region": region, "sector": sector, "y": y.astype(float)} | x
            region, sector, latent, x = self._firms(rng, regional)

    @abstractmethod
    def _firms(self, rng: Generator, regional: Columns) -> tuple[Ints, Ints, Floats, Columns]:
        """Regions, sectors, the fixed part and its regressors. ``regional`` ones are drawn once."""


def _correlated(rng: Generator, count: int, size: int, seed: int, stream: int) -> Floats:
    import numpy as np

    root = np.linalg.cholesky(sparse_network(size, seed, stream)[0])
    return np.asarray(rng.normal(size=(count, size)) @ root.T)


@dataclass(frozen=True, kw_only=True)
class SectorProbit(Sectors):
    """Section 4."""

    name = "sector-probit"
    title = "probit with correlated sector effects in each region"

    firms: int = option(50, "in each region, dealt evenly among the sectors")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_size("regions", "firms")
        within = self.sectors <= self.firms <= _LARGEST_NETWORK
        self._require("firms", within, f"from the number of sectors to {_LARGEST_NETWORK}")

    @property
    def formula(self) -> str:
        return "y ~ 0 + x + (0 + C(sector)|region)"

    def truth(self) -> dict[str, float]:
        return {"x": 1.0} | super().truth()

    def _firms(self, rng: Generator, regional: Columns) -> tuple[Ints, Ints, Floats, Columns]:
        import numpy as np

        region, firm = np.divmod(np.arange(self.regions * self.firms), self.firms)
        x = _correlated(rng, self.regions, self.firms, self.network, 1).ravel()
        return region, firm % self.sectors, x, {"x": x}


@dataclass(frozen=True, kw_only=True)
class CreditPortfolio(Sectors):
    """Of the shape of the data in section 5, which are not public."""

    name = "credit-portfolio"
    title = "defaults of small firms, with twelve regressors and correlated sector effects"

    firms: int = option(64_000, "in all")
    regions: int = option(59, "number of regions")
    sectors: int = option(14, "number of sectors")
    sigma: float = option(0.3, "standard deviation of each sector's effect")
    intercept: float = option(-0.4, "which sets the default rate, to about 5%")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_size("regions", "sectors")
        self._check_size("firms")

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(_SLOPES)} + (0 + C(sector)|region)"

    def truth(self) -> dict[str, float]:
        return {"Intercept": self.intercept} | _SLOPES | super().truth()

    def _firms(self, rng: Generator, regional: Columns) -> tuple[Ints, Ints, Floats, Columns]:
        import numpy as np

        def unequal(count: int) -> Ints:  # the largest is five times the smallest
            sizes = np.geomspace(5, 1, count)
            return rng.choice(count, self.firms, p=sizes / sizes.sum())

        region, sector = unequal(self.regions), unequal(self.sectors)
        x = {name: rng.normal(mean, sd, self.firms) for name, (mean, sd, _) in _ACCOUNTS.items()}
        x["age_risk"] = ((np.log(3) <= x["age"]) & (x["age"] <= np.log(9))).astype(float)
        if not regional:
            regional["gdp"] = rng.normal(_GDP[0], _GDP[1], self.regions)
        x["gdp"] = regional["gdp"][region]
        latent = self.intercept + np.dot(list(_SLOPES.values()), [x[name] for name in _SLOPES])
        return region, sector, latent, x
