"""The bootstrap: of whole clusters, whole units or rows, or from the fitted model."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...estimators.arrays import Floats, Ints
from ...estimators.data.columns import Table
from ...estimators.data.panel import Panel, Request, Runs
from ...estimators.errors import InputError, listing
from ...estimators.estimate import Covariance, Estimate
from ...estimators.model import Model
from ...estimators.views import view_of
from ..seeds import sample_stream
from ..sources import Sample, shared
from .base import Baseline, Scheme, Settings, codes
from .copies import write_out

_ONE_DRAW = (
    "The parametric bootstrap draws one outcome for each weighted row, as suits sampling weights. "
    "If they are counts, its errors are too large: weight_type='frequency' draws each copy anew."
)


class Bootstrap(Scheme):
    """Draws groups with replacement, the same for all estimators. Each copy of a unit is new."""

    name = "bootstrap"
    random = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._panels: dict[Request, _Grouped] = {}

    def add(self, model: Model, panel: Panel, table: Table) -> Baseline:
        if model.request not in self._panels:
            group, unit = self.groups(model, panel, table), self.settings.unit
            rank, self._units = _rank_within(group, group if unit is None else codes(table, unit))
            self._panels[model.request] = _Grouped(panel, group, rank, len(self._units))
        estimate = model.method.estimate(panel)
        sandwich = _sandwich(self, model, panel, estimate)
        if sandwich is not None and sandwich.blind_spot is not None and sandwich.missing.any():
            lost = listing(f"'{estimate.names[j]}'" for j in np.flatnonzero(sandwich.missing))
            estimate = _cautioned(
                estimate,
                f"The bootstrap's errors and intervals for {lost} are far too small: the estimate "
                f"rests on a single {sandwich.blind_spot.label}, whose noise no resample shows.",
            )
        return Baseline(estimate, _acceleration(sandwich, estimate))

    def sample(self, seed: int, replication: int) -> Sample:
        rng = sample_stream(seed, self.key, replication)
        drawn = rng.integers(len(self._units), size=len(self._units))
        first_unit = np.cumsum(self._units[drawn]) - self._units[drawn]

        def panel(request: Request) -> Panel:
            copies_are_clusters = (
                request.cluster is not None and request.cluster == self.group_column
            )
            return self._panels[request].take(drawn, first_unit, copies_are_clusters)

        return shared(panel)


class ParametricBootstrap(Scheme):
    """Each estimator's samples come from its own fit, so that its estimates are the truth."""

    name = "parametric"
    random = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._simulators: dict[Model, Callable[[np.random.Generator], Panel]] = {}

    def add(self, model: Model, panel: Panel, table: Table) -> Baseline:
        request, estimate = model.request, model.method.estimate(panel)
        baseline = estimate
        if estimate.status.converged and (panel.frequencies() != 1).any():
            if request.weight_type == "frequency":
                panel = write_out(panel, request.absorbs_intercept and not panel.terms)
                estimate = _fit_copies(model, panel)
            elif request.weight_type is None and request.cluster is None:
                baseline = _cautioned(estimate, _ONE_DRAW)
        if estimate.status.converged:
            self._simulators[model] = view_of(model.method, panel, estimate).simulator()
        return Baseline(baseline, _acceleration(_sandwich(self, model, panel, estimate), estimate))

    def sample(self, seed: int, replication: int) -> Sample:
        def panel(model: Model) -> Panel:
            if model not in self._simulators:
                raise InputError(
                    "The fit to the full data failed, so there is no model to draw from."
                )
            rng = sample_stream(seed, self.key, replication)
            return self._simulators[model](rng)

        return panel


class SameData(Scheme):
    """Every replication fits the data as they are, with a new seed for methods that simulate."""

    name = "none"
    random = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._panels: dict[Request, Panel] = {}

    def add(self, model: Model, panel: Panel, table: Table) -> Baseline:
        self._panels[model.request] = replace(panel, origin=None)
        return Baseline(model.method.estimate(panel))

    def sample(self, seed: int, replication: int) -> Sample:
        return shared(self._panels.__getitem__)


def _fit_copies(model: Model, panel: Panel) -> Estimate:
    try:
        return model.method.estimate(panel)
    except InputError as error:
        raise InputError(f"The parametric bootstrap repeats each weighted row. {error}") from None


def _cautioned(estimate: Estimate, caution: str) -> Estimate:
    return replace(estimate, cautions=(*estimate.cautions, caution))


def _sandwich(scheme: Scheme, model: Model, panel: Panel, estimate: Estimate) -> Covariance | None:
    """The robust covariance over the groups that the scheme draws, if there is one."""
    if model.request.cluster not in (scheme.settings.cluster, scheme.group_column):
        return None
    covariance = estimate.covariance
    if covariance.influence is None and estimate.status.converged and not model.method.robust:
        with suppress(InputError):  # random effects may leave no independent groups
            covariance = replace(model.method, vcov="robust").estimate(panel).covariance
    return covariance


def _acceleration(sandwich: Covariance | None, estimate: Estimate) -> Floats:
    """Efron's constant for BCa intervals: a sixth of the skewness of the groups' influence.

    The influence is the sandwich's, which is the limit of the jackknife's and costs one fit.
    """
    if sandwich is None or sandwich.influence is None:
        return np.full(len(estimate.names), np.nan)
    influence = sandwich.influence
    with np.errstate(all="ignore"):
        return np.asarray((influence**3).sum(axis=0) / (6 * (influence**2).sum(axis=0) ** 1.5))


class _Grouped:
    """A panel whose rows can be looked up by group."""

    def __init__(self, panel: Panel, group: Ints, rank: Ints, groups: int) -> None:
        self._panel, self._rank = replace(panel, origin=None), rank[panel.rows]
        self._order = np.argsort(group[panel.rows], kind="stable")
        length = np.bincount(group[panel.rows], minlength=groups)
        self._runs = Runs(np.cumsum(length) - length, length)
        self._companions = {
            name: _Grouped(companion, group, rank, groups)
            for name, companion in panel.companions().items()
        }

    def take(self, drawn: Ints, first_unit: Ints, copies_are_clusters: bool) -> Panel:
        runs = self._runs.where(drawn)
        index = self._order[runs.rows()]
        if len(index) == 0:
            raise InputError("No usable row was drawn.")
        copy = runs.spread(np.arange(len(drawn)))
        changes: dict[str, Ints | Panel] = {
            name: companion.take(drawn, first_unit, copies_are_clusters)
            for name, companion in self._companions.items()
        }
        if self._panel.unit is not None:
            changes["unit"] = first_unit[copy] + self._rank[index]
        if (groups := self._panel.groups) is not None:
            changes["groups"] = groups[index] * len(drawn) + copy[:, None]
        if copies_are_clusters:
            changes["cluster"] = copy
        return self._panel.take(index, **changes)


def _rank_within(group: Ints, unit: Ints) -> tuple[Ints, Ints]:
    """Each row's unit, numbered from zero within its group, and each group's number of units."""
    known = (group >= 0) & (unit >= 0)
    units = int(unit.max()) + 1
    pairs, pair = np.unique(group[known] * units + unit[known], return_inverse=True)
    count = np.bincount(pairs // units, minlength=int(group.max()) + 1)
    rank = np.zeros(len(group), dtype=np.int64)
    rank[known] = pair - (np.cumsum(count) - count)[group[known]]
    return rank, count
