"""What a simulation design is. Like methods, designs import nothing heavy until they draw."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from ...estimators.errors import InputError

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

MOST_ROWS = 10**8


@dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """A data-generating process with its arguments set. A subclass's fields are its arguments."""

    name: ClassVar[str]
    title: ClassVar[str]
    index: ClassVar[dict[str, str]] = {"unit": "id", "time": "t"}

    @property
    @abstractmethod
    def formula(self) -> str:
        """The formula for estimators that give none."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The true values, by parameter name."""

    @abstractmethod
    def draw(self, rng: Generator) -> dict[str, NDArray[Any]]:
        """One sample, as columns."""

    def _check_size(self, units: int, periods: int) -> None:
        for argument, value in (("units", units), ("periods", periods)):
            if value < 1:
                raise InputError(
                    f"The argument '{argument}' of design '{self.name}' should be at least 1, "
                    f"not {value}."
                )
        if units * periods > MOST_ROWS:
            raise InputError(
                f"{units:,} units of {periods:,} periods are more than the limit of "
                f"{MOST_ROWS:,} rows in a sample."
            )
