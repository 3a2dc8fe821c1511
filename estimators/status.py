"""How a fit ended."""

from enum import StrEnum


class Status(StrEnum):
    """The exit reason of a fit. Each member equals its name as a string."""

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    MAX_ITERATIONS = "max-iterations"
    SEPARATION = "separation"
    SINGULAR = "singular"
    ERROR = "error"

    @property
    def converged(self) -> bool:
        """Whether the estimates can be used."""
        return self in (Status.CONVERGED, Status.BOUNDARY)


# Cubes store these numbers, so they never change. Zero is kept for "not run".
STATUS_CODES = {
    Status.CONVERGED: 1,
    Status.BOUNDARY: 2,
    Status.MAX_ITERATIONS: 3,
    Status.SEPARATION: 4,
    Status.SINGULAR: 5,
    Status.ERROR: 6,
}
