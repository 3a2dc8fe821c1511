"""Samples from a function that takes a generator and returns a table, and perhaps the truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ...estimators.data.columns import are_aligned
from ...estimators.data.panel import Panel, Request
from ...estimators.data.prepare import prepare
from ...estimators.errors import InputError
from ..seeds import estimator_seed, sample_stream
from ..sources import Sample, shared
from .function import Call
from .packing import UnavailableError


class Drawn(NamedTuple):
    table: pd.DataFrame
    truth: dict[str, float]


@dataclass(frozen=True)
class OwnSimulation:
    design: Call
    truth: Mapping[str, float] | None = None  # that of the first sample, once it is known

    @property
    def key(self) -> dict[str, Any]:
        """The code is not part of it, so a revised design draws from the same streams."""
        return {**self.design.changed_arguments(), "design": self.design.function.name}

    def draw(self, seed: int, replication: int) -> Drawn:
        rng = sample_stream(seed, self.key, replication)
        outcome = self.design(rng, estimator_seed(seed, self.key, replication, ""))
        try:
            if outcome.failure:
                raise InputError(f"raised {outcome.failure}")
            drawn = _read(outcome.value)
            if self.truth is not None and repr(drawn.truth) != repr(self.truth):
                raise InputError("returned other true values than for its first sample")
        except InputError as error:
            raise InputError(f"The design '{self.design.function.name}' {error}.") from None
        return drawn

    def sample(self, seed: int, replication: int) -> Sample:
        """A sample that cannot be drawn fails its fits, and is not drawn again."""
        try:
            table = self.draw(seed, replication).table
        except UnavailableError:
            raise
        except InputError as error:
            reason = str(error)

            def failed(request: Request) -> Panel:
                raise InputError(reason)

            return shared(failed)
        return shared(lambda request: prepare(request, table))


def _read(value: Any) -> Drawn:
    table, truth = value if isinstance(value, tuple) and len(value) == 2 else (value, {})
    if hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame | Mapping):
        raise InputError(
            f"must return a table, or a table and a dict of true values, not {type(table).__name__}"
        )
    if isinstance(table, Mapping) and not are_aligned(table):
        raise InputError("returned Series with different indexes. Return their .to_numpy() instead")
    try:
        table = pd.DataFrame(table)
    except (ValueError, TypeError) as error:
        raise InputError(f"returned columns that make no table: {error}") from None
    if levels := [name for name in table.index.names if name and name not in table]:
        table = table.reset_index(levels)
    try:
        return Drawn(table, {str(name): float(number) for name, number in truth.items()})
    except (AttributeError, ValueError, TypeError):
        raise InputError("must give its true values as numbers by parameter name") from None
