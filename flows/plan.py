"""From a study to the work it asks for. Whatever is wrong with it is found here, up front."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..estimators.errors import InputError, unknown
from ..storage.measures import NEED_TRUTH
from ..storage.published.table import match_table
from ..storage.schema import VARIABLES, Layout
from ..tasks.chunks import Job, one_thread
from ..tasks.isolation import Limits
from .plan_apart import apart, has_functions
from .planning import resampling, simulation
from .planning.statistics import check_kinds, name_statistics
from .settings import Cluster, read_cluster, read_limits, read_published, read_targets
from .study import Study


@dataclass(frozen=True)
class Plan:
    """What workers compute, and the cube that takes it."""

    job: Job
    layout: Layout
    limits: Limits
    cluster: Cluster | None
    notes: tuple[str, ...] = ()  # what a resampling study uses of its data


def make_plan(study: Study, isolated: bool = False) -> Plan:
    """Validate a study against its design or data. Raises ``InputError``; writes nothing.

    If ``isolated``, any functions of the user's run in another process, under the study's limits.
    """
    if isolated and has_functions(study):
        plan = apart(_plan, study, read_limits(study.limits))
    else:
        plan = _plan(study)
    narrowed = _Narrowing(study, plan.layout.grid, isolated)
    return replace(plan, layout=replace(plan.layout, narrowed=narrowed))


def _plan(study: Study) -> Plan:
    if ("design" in study.source) == ("data" in study.source):
        known = ("design", *resampling.KEYS)
        if "design" not in study.source and (strays := set(study.source) - set(known)):
            raise unknown("key", min(strays), known, " in [source], which has no design")
        if "resample" in study.source and "design" not in study.source:
            raise InputError(
                "This study has no 'data' of its own. Give a file with --data, or data= in "
                f"pc.run. {study.description}".strip()
            )
        raise InputError("The [source] table needs either 'design' or 'data', and not both.")
    limits, cluster = read_limits(study.limits), read_cluster(study.cluster)
    kinds = check_kinds(study.statistics)
    targets = None if study.target_mcse is None else read_targets(study.target_mcse)
    with one_thread():
        draft = (simulation if "design" in study.source else resampling).draft(study)
    if draft.replications is None:
        cap = ", at most" if targets else ""
        raise InputError(f"The study does not say how many 'replications' to run{cap}.")

    estimators = [estimator for cell in draft.known for estimator in cell]
    parameters = tuple(dict.fromkeys(name for one in estimators for name in one.parameters))
    if not parameters:
        raise InputError("No estimator gives any estimate, so there is nothing to store.")
    shape = (*draft.grid.shape, len(study.estimators), -1)
    given = {}
    for name in estimators[0].variables:
        values = [one.variables[name] for one in estimators]
        if "parameter" in VARIABLES[name].dims:
            values = [[by_name.get(key, np.nan) for key in parameters] for by_name in values]
            given[name] = np.reshape(values, shape)
        else:
            given[name] = np.reshape(values, shape).swapaxes(-1, -2)
    recorded = {
        "description": study.description,
        "replications": draft.replications,
        "seed": study.seed,
        "source": draft.source,
        "arguments": draft.arguments,
        "grid": draft.grid.axes(),
        "estimators": draft.grid.describe_estimators([cell.models for cell in draft.cells]),
        **({"statistics": kinds} if kinds else {}),
        **({"target_mcse": targets} if targets else {}),
    }
    if targets:
        _check_targets(targets, given)
    layout = Layout(
        study=json.loads(json.dumps(recorded)),
        grid=draft.grid.axes(),
        replications=draft.replications,
        estimators=tuple(study.estimators),
        parameters=parameters,
        given=given,
        statistics=name_statistics(kinds, draft),
    )
    if study.published is not None:
        named = read_published(study.published)
        layout = replace(layout, published=match_table(named.table, named.where, layout))
    job = Job(
        study.seed, tuple(draft.cells), parameters, layout.estimators, kinds, layout.statistics
    )
    notes = tuple(note for one in draft.known[0] for note in one.notes)
    return Plan(job, layout, limits, cluster, notes)


def _check_targets(targets: dict[str, float], given: dict[str, Any]) -> None:
    if "weight" in given:
        raise InputError("A scheme of sub-panels needs them all, so it takes no target_mcse.")
    needy = [measure for measure in targets if measure in NEED_TRUTH]
    if needy and np.isnan(given["truth"]).all():
        raise InputError(f"target_mcse names '{needy[0]}', but the study has no true values.")


class _Narrowing:
    """Plans a study again with only the grid values and estimators of an earlier one.

    What a cube records of a study depends on those: the columns in use, say, or a formula that
    varies over the grid. So only such a plan can tell whether all else is unchanged.
    """

    def __init__(self, study: Study, axes: Mapping[str, list[Any]], isolated: bool) -> None:
        self._study, self._axes, self._isolated = study, axes, isolated
        self._planned: dict[str, Layout] = {}

    def __call__(self, earlier: str) -> Layout:
        if earlier not in self._planned:
            record, study = json.loads(earlier), self._study
            grid = {
                axis: [study.grid[axis][self._axes[axis].index(value)] for value in values]
                for axis, values in record["grid"].items()
            }
            estimators = {label: study.estimators[label] for label in record["estimators"]}
            changes = {"grid": grid, "estimators": estimators, "published": None}
            changes |= {"replications": record["replications"], "target_mcse": None}
            with warnings.catch_warnings(action="ignore"):  # the whole plan has given them
                plan = make_plan(study.model_copy(update=changes), self._isolated)
            self._planned[earlier] = plan.layout
        return self._planned[earlier]
