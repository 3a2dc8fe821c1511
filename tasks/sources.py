"""Where samples come from. One pipeline serves every source."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

from ..estimators.data.panel import Panel, Request
from ..estimators.data.prepare import prepare
from ..estimators.model import Model
from ..estimators.options import changed_options
from .designs.base import Design
from .seeds import sample_stream

Sample = Callable[[Model], Panel]
"""One sample, which gives each estimator the panel that it asks for."""


class Source(Protocol):
    @property
    def key(self) -> dict[str, Any]:
        """What, with the seed and the replication, decides the random streams."""
        ...

    def sample(self, seed: int, replication: int) -> Sample:
        """The same sample for the same arguments, in any process."""
        ...


def shared(build: Callable[[Request], Panel]) -> Sample:
    """A sample that builds a panel once for all the estimators with the same request."""
    cached = cache(build)
    return lambda model: cached(model.request)


@dataclass(frozen=True)
class Simulation:
    """Samples drawn from a design."""

    design: Design

    @property
    def key(self) -> dict[str, Any]:
        return {"design": self.design.name, **changed_options(self.design)}

    def draw(self, seed: int, replication: int) -> dict[str, Any]:
        return self.design.draw(sample_stream(seed, self.key, replication))

    def sample(self, seed: int, replication: int) -> Sample:
        columns = self.draw(seed, replication)
        return shared(lambda request: prepare(request, columns))
