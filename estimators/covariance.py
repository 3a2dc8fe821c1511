"""Model-based, robust and clustered covariance matrices."""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .errors import counted
from .estimate import Covariance
from .numerics.jit import kernel
from .numerics.likelihood import Solution

_FEW_CLUSTERS = 20


class Grouping(NamedTuple):
    """How the terms of a likelihood fall into independent groups."""

    label: str  # in the singular: "unit", "cluster"
    group: Ints  # (term,), codes from zero
    weights: Floats | None = None  # (term,), as frequencies
    replicated: bool = False
    """Whether a weight stands for that many copies of the whole group, not of a term within it."""


def model_based(solution: Solution) -> Covariance:
    return Covariance(solution.inverse_information, "model-based (observed information)")


def sandwich(bread: Floats, scores: Floats, grouping: Grouping, kind: str = "robust") -> Covariance:
    """``bread @ sum of outer products of group scores @ bread.T``, with no small-sample factor."""
    label, group, weights, replicated = grouping
    if weights is not None:
        scores = scores * (np.sqrt(weights) if replicated else weights)[:, None]
    sums, count = _sum_by_group(np.ascontiguousarray(scores), group)
    influence = sums @ bread.T
    description = f"{kind} (sandwich over {counted(count, label)})"
    matrix = influence.T @ influence
    if count == 1:  # its score is zero at the maximum
        warning = f"There is only one {label}, so robust standard errors do not exist."
        return Covariance(matrix * np.nan, description, (warning,))
    if count < _FEW_CLUSTERS and not (replicated and weights is not None):
        warning = f"Robust standard errors from only {counted(count, label)} tend to be too small."
        return Covariance(matrix, description, (warning,))
    return Covariance(matrix, description)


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
