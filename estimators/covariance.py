"""Model-based, robust and clustered covariance matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .data.panel import Panel, Runs
from .errors import counted
from .estimate import Covariance
from .numerics.jit import kernel

_FEW_CLUSTERS = 20


class Grouping(NamedTuple):
    """How the terms of a likelihood fall into independent groups."""

    label: str  # in the singular: "unit", "cluster"
    group: Ints  # (term,), codes from zero
    weights: Floats | None = None  # (term,)
    replicated: bool = False
    """Whether a weight stands for that many copies of the whole group, not of a term within it."""


def group_rows(panel: Panel) -> Grouping:
    """For terms that are rows: clusters if there are any, else units, else the rows themselves."""
    if panel.cluster is not None:
        return Grouping("cluster", panel.cluster, panel.weights)
    if panel.unit is not None:
        return Grouping("unit", panel.unit, panel.weights)
    return Grouping("row", np.arange(len(panel.outcome)), panel.weights, not panel.sampling)


def group_runs(panel: Panel, runs: Runs) -> Grouping:
    """For terms that are units or spells: clusters if there are any, else units."""
    assert panel.unit is not None
    weights = None if panel.weights is None else panel.weights[runs.first]
    if panel.cluster is not None:
        return Grouping("cluster", panel.cluster[runs.first], weights)
    return Grouping("unit", panel.unit[runs.first], weights, not panel.sampling)


def stacked_sandwich(bread: Floats, steps: Sequence[tuple[Floats, Grouping]]) -> Covariance:
    """The sandwich for an estimator of several steps.

    Each step gives its terms' effect on the last step's score, and how those terms are grouped.
    """
    scores, groupings = zip(*steps, strict=True)
    joined = groupings[0]._replace(group=np.concatenate([part.group for part in groupings]))
    if joined.weights is not None:
        joined = joined._replace(weights=np.concatenate([part.weights for part in groupings]))
    return sandwich(bread, np.vstack(scores), joined, "two-step")


def model_based(inverse_information: Floats) -> Covariance:
    return Covariance(inverse_information, "model-based (observed information)")


def sandwich(bread: Floats, scores: Floats, grouping: Grouping, kind: str = "robust") -> Covariance:
    """``bread @ sum of outer products of group scores @ bread.T``, with no small-sample factor."""
    label, group, weights, replicated = grouping
    if weights is not None:
        scores = scores * (np.sqrt(weights) if replicated else weights)[:, None]
    sums, count = _sum_by_group(np.ascontiguousarray(scores), group)
    influence = sums @ bread.T
    matrix, cautions = influence.T @ influence, []
    counts = counted(count, label)
    if replicated and weights is not None:
        counts += ", each repeated by its weight"
    elif 1 < count < _FEW_CLUSTERS:
        cautions.append(f"Robust standard errors from only {counts} tend to be too small.")
    description = f"{kind} (sandwich over {counts})"
    if count == 1:  # its score is zero at the maximum
        caution = f"There is only one {label}, so robust standard errors do not exist."
        return Covariance(matrix * np.nan, description, (caution,))
    return Covariance(matrix, description, tuple(cautions), influence)


@kernel
def _sum_by_group(scores: Floats, group: Ints) -> tuple[Floats, int]:
    """Each group's summed scores, and the number of groups that occur."""
    sums = np.zeros((group.max() + 1, scores.shape[1]))
    occurs = np.zeros(len(sums), np.int64)
    for term in range(len(group)):
        occurs[group[term]] = 1
        for j in range(scores.shape[1]):
            sums[group[term], j] += scores[term, j]
    return sums, occurs.sum()
