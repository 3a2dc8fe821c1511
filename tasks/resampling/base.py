"""What a resampling scheme is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...estimators.arrays import Floats, Ints
from ...estimators.data import columns
from ...estimators.data.columns import Table
from ...estimators.data.panel import Panel
from ...estimators.errors import InputError
from ...estimators.estimate import Estimate
from ...estimators.mixed.layout import is_nested
from ...estimators.model import Model
from ..sources import Sample


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a study's [source] tells the scheme."""

    unit: str | None = None
    time: str | None = None
    cluster: str | None = None
    subpanels: int = 2


class Baseline(NamedTuple):
    """One estimator's fit to all the data, and what its resamples need to be combined."""

    estimate: Estimate
    acceleration: Floats | None = None  # (parameter,), for BCa intervals
    weights: Floats | None = None  # (replication,), for a jackknife
    labels: list[str] | None = None  # (replication,)


class Scheme(ABC):
    """Resamples prepared panels, so lags and factor codings are those of the full data.

    A scheme travels to the workers, so it keeps panels and never the table.
    """

    name: ClassVar[str]
    random: ClassVar[bool]
    """Whether the user chooses the number of replications; otherwise the data do."""
    spaced: ClassVar[bool] = False
    """Whether times must be real times, not labels such as 'wave 10' that sort before 'wave 2'."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abstractmethod
    def add(self, model: Model, panel: Panel, table: Table) -> Baseline:
        """Get ready to make samples for ``model``, and fit it to the full data."""

    @abstractmethod
    def sample(self, seed: int, replication: int) -> Sample: ...

    @property
    def key(self) -> dict[str, Any]:
        return {"resample": self.name}

    @property
    def group_column(self) -> str | None:
        return self.settings.cluster or self.settings.unit

    def groups(self, model: Model, panel: Panel, table: Table) -> Ints:
        """Each table row's independent group: its cluster if given, else its unit, else itself."""
        request = model.request
        terms_are_drawn = request.unit is None or request.absorbs_intercept
        frequencies = request.weights and not panel.sampling
        if frequencies and terms_are_drawn and self.settings.cluster is None:
            raise InputError(
                f"The {self.name} would take each weighted unit or row for one draw, though its "
                "weight is a frequency. Repeat the rows instead, or for sampling weights give "
                "weight_type='sampling'."
            )
        if self.group_column is None:
            group = np.arange(columns.count_rows(table))
        else:
            group = codes(table, self.group_column)
        levels = () if panel.groups is None else panel.groups.T
        if not all(is_nested(level, group[panel.rows]) for level in levels):
            raise InputError(
                f"The {self.name} needs a 'unit' or 'cluster' in which every random effect is "
                "nested. Otherwise use the scheme 'parametric'."
            )
        if group.max() < 1:
            raise InputError(f"The {self.name} needs at least two units or clusters.")
        return group


def codes(table: Table, name: str) -> Ints:
    return columns.labels(columns.fetch(table, name), name)
