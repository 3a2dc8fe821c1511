"""What either kind of source contributes to a plan."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from ...estimators.errors import InputError
from ...tasks.chunks import Cell

if TYPE_CHECKING:
    from .grid import Grid


class Known(NamedTuple):
    """What is known of one estimator in one cell before any replication."""

    parameters: tuple[str, ...]
    variables: Mapping[str, Any]
    """Variables of the cube, each a dict by parameter or a sequence over the replications."""
    notes: tuple[str, ...] = ()  # on what its fit to the full data used


class Draft(NamedTuple):
    grid: "Grid"
    source: dict[str, Any]  # as the cube records it
    replications: int | None
    cells: list[Cell]
    known: list[list[Known]]  # (cell, estimator)
    arguments: dict[str, Any]  # all that the grid leaves fixed in a design, defaults too


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Say which estimator an input error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Estimator '{label}': {error}") from None
