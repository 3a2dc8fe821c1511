"""What travels between the flow and its workers. A worker passes these on without the kernels."""

from typing import Any, NamedTuple

from numpy.typing import NDArray


class Chunk(NamedTuple):
    cell: int
    start: int
    stop: int
    estimators: tuple[int, ...] | None = None  # the positions of those to fit; otherwise all


class Block(NamedTuple):
    """A chunk's results, by the name of the cube's variable: (replication, estimator, ...)."""

    chunk: Chunk
    arrays: dict[str, NDArray[Any]]
    seconds: float
