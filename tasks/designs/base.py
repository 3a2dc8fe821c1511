"""What a simulation design is. Like methods, designs import nothing heavy until they draw."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from ...estimators.errors import InputError
from ...estimators.method import option

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

    from ...estimators.arrays import Floats

MOST_ROWS = 10**8
LOGISTIC_SD = math.pi / math.sqrt(3)


@dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """A data-generating process with its arguments set. A subclass's fields are its arguments."""

    name: ClassVar[str]
    title: ClassVar[str]
    options: ClassVar[dict[str, Any]] = {}
    """Options for the estimators that take them and do not set them."""

    @property
    @abstractmethod
    def formula(self) -> str:
        """The formula for estimators that give none."""

    def own_estimators(self) -> dict[str, dict[str, Any]]:
        """Estimators that only make sense here, which a study names as it would a method."""
        return {}

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The true values, by parameter name."""

    @abstractmethod
    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        """One sample, as columns."""

    def _check_size(self, *arguments: str, rows_each: int = 1) -> None:
        """The product of these arguments gives the number of rows."""
        for argument in arguments:
            self._require(argument, getattr(self, argument) >= 1, "at least 1")
        rows = rows_each * math.prod(getattr(self, argument) for argument in arguments)
        if rows > MOST_ROWS:
            raise InputError(
                f"{rows:,} rows are more than the limit of {MOST_ROWS:,} rows in a sample."
            )

    def _check_spreads(self, *arguments: str) -> None:
        for argument in arguments:
            self._require(argument, getattr(self, argument) >= 0, "at least 0")

    def _require(self, argument: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(
                f"The argument '{argument}' of design '{self.name}' should be {wanted}, "
                f"not {getattr(self, argument)}."
            )


@dataclass(frozen=True, kw_only=True)
class PanelDesign(Design):
    """A balanced panel, which is drawn as arrays of (period, unit)."""

    options: ClassVar[dict[str, str]] = {"unit": "id", "time": "t"}

    units: int = option(500, "number of units")
    periods: int = option(4, "number of periods")

    def __post_init__(self) -> None:
        self._check_size("units", "periods")

    def _columns(self, first_period: int, y: Floats, **others: Floats) -> dict[str, NDArray[Any]]:
        """Arrays of (period, unit), or of (unit,), as a table sorted by unit."""
        import numpy as np

        unit, period = np.arange(self.units), first_period + np.arange(len(y))[:, None]
        arrays = {"id": unit, "t": period, "y": y, **others}
        return {name: np.broadcast_to(array, y.shape).T.ravel() for name, array in arrays.items()}


def binary_chain(latent: Floats, persistence: float) -> Floats:
    """y_t = 1{latent_t + persistence y_{t-1} > 0}, with no lag in the first period."""
    y = (latent > 0).astype(float)
    for t in range(1, len(y)):
        y[t] = latent[t] + persistence * y[t - 1] > 0
    return y
