"""From a study to the work it asks for. Whatever is wrong with it is found here, up front."""

import json
from dataclasses import dataclass, replace

import numpy as np

from ..estimators.errors import InputError, unknown
from ..storage.published.table import match_table
from ..storage.schema import VARIABLES, Layout
from ..tasks.chunks import Job, one_blas_thread
from ..tasks.isolation import Limits
from .planning import resampling, simulation
from .planning.statistics import check_kinds, name_statistics
from .settings import Cluster, read_cluster, read_limits, read_published
from .study import Study


@dataclass(frozen=True)
class Plan:
    """What workers compute, and the cube that takes it."""

    job: Job
    layout: Layout
    limits: Limits
    cluster: Cluster | None
    notes: tuple[str, ...] = ()  # what a resampling study uses of its data


def make_plan(study: Study) -> Plan:
    """Validate a study against its design or data. Raises ``InputError``; writes nothing."""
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
    with one_blas_thread():
        draft = (simulation if "design" in study.source else resampling).draft(study)
    if draft.replications is None:
        raise InputError("The study does not say how many 'replications' to run.")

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
    }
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
