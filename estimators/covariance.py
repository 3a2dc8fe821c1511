"""Model-based, robust and clustered covariance matrices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .data.panel import Panel, Runs
from .errors import counted, listing
from .estimate import ROUNDING, BlindSpot, Covariance
from .leverage import Leverage, WorkingModel
from .numerics.jit import kernel

_FEW_CLUSTERS = 20
_FEW_EFFECTIVE = 11  # below this, 95% intervals cover under 90%


class Grouping(NamedTuple):
    """How the terms of a likelihood fall into independent groups."""

    label: str  # in the singular: "unit", "cluster"
    group: Ints  # (term,), codes from zero
    weights: Floats | None = None  # (term,)
    sampling: bool = False  # whether those are sampling weights
    whole: bool = False  # whether a weight belongs to the whole group, not to a term within it

    @property
    def replicated(self) -> bool:
        """Whether a weight stands for that many independent copies of its group."""
        return self.whole and self.weights is not None and not self.sampling

    def copies(self) -> Floats:
        """How many times each code occurs as an independent group."""
        copies = np.zeros(self.group.max() + 1)
        copies[self.group] = self.weights if self.replicated else 1.0
        return copies


def group_rows(panel: Panel) -> Grouping:
    """For terms that are rows: clusters if there are any, else units, else the rows themselves."""
    if panel.cluster is not None:
        return Grouping("cluster", panel.cluster, panel.weights, panel.sampling)
    if panel.unit is not None:
        return Grouping("unit", panel.unit, panel.weights, panel.sampling)
    return Grouping("row", np.arange(len(panel.outcome)), panel.weights, panel.sampling, whole=True)


def group_runs(panel: Panel, runs: Runs) -> Grouping:
    """For terms that are units or spells: clusters if there are any, else units."""
    assert panel.unit is not None
    weights = None if panel.weights is None else panel.weights[runs.first]
    if panel.cluster is not None:
        return Grouping("cluster", panel.cluster[runs.first], weights, panel.sampling)
    return Grouping("unit", panel.unit[runs.first], weights, panel.sampling, whole=True)


def model_based(inverse_information: Floats) -> Covariance:
    return Covariance(inverse_information, "model-based (observed information)")


def stacked_sandwich(
    bread: Floats, steps: Sequence[tuple[Floats, Grouping]], model: WorkingModel
) -> Covariance:
    """The sandwich for an estimator of several steps, of which the last comes first.

    Each step gives its terms' effect on the last step's score, and how those terms are grouped.
    """
    scores, groupings = zip(*steps, strict=True)
    joined = groupings[0]._replace(group=np.concatenate([part.group for part in groupings]))
    if joined.weights is not None:
        joined = joined._replace(weights=np.concatenate([part.weights for part in groupings]))
    return sandwich(bread, np.vstack(scores), joined, model, "two-step")


def sandwich(
    bread: Floats,
    scores: Floats,
    grouping: Grouping,
    model: WorkingModel | None = None,
    kind: str = "robust",
) -> Covariance:
    """``bread @ sum of outer products of group scores @ bread.T``, with no small-sample factor.

    With a working ``model``, it also says what it cannot estimate, or only poorly.
    """
    label, weights = grouping.label, grouping.weights
    if weights is not None:
        scores = scores * (np.sqrt(weights) if grouping.replicated else weights)[:, None]
    sums, count = _sum_by_group(np.ascontiguousarray(scores), grouping.group)
    influence = sums @ bread.T
    matrix = influence.T @ influence
    repeats = ", each repeated by its weight" if grouping.replicated else ""
    description = f"{kind} (sandwich over {counted(count, label)}{repeats})"
    if count == 1:  # its score is zero at the maximum
        caution = f"There is only one {label}, so robust standard errors do not exist."
        return Covariance(matrix * np.nan, description, (caution,))
    covariance = Covariance(matrix, description, (), influence)
    if model is None or not np.isfinite(matrix).all():
        return covariance
    with np.errstate(all="ignore"):  # a fit that is about to be declared failed may overflow
        return _review(covariance, bread, sums, grouping, model)


def _review(
    covariance: Covariance, bread: Floats, sums: Floats, grouping: Grouping, model: WorkingModel
) -> Covariance:
    """Add the sandwich's blind spot, and warnings of few groups."""
    size, copies = len(model.names), grouping.copies()
    leverage = Leverage(model, grouping.group, grouping.weights)
    scarce: dict[str, float] = {}
    if leverage.known:
        shares = leverage.measure(grouping.sampling)
        unseen = leverage.unseen_directions(shares.leverage)
        variance = _variances(model.unscale, covariance.matrix[:size, :size])
        vanishes = variance < ROUNDING * _variances(model.unscale, leverage.inverse)
        if unseen.size or vanishes.any() or size < len(bread):
            spot = _blind_spot(grouping.label, unseen, leverage.inverse, bread, sums)
            covariance = replace(covariance, blind_spot=spot)
        own = copies[: len(shares.size)]
        effective = shares.effective_numbers(variance, np.where(own > 0, own, 1.0))
        if (few := effective < _FEW_EFFECTIVE).any():
            reported = covariance.transformed(model.unscale @ np.eye(size, len(bread)))
            scarce = {model.names[j]: effective[j] for j in np.flatnonzero(few & ~reported.missing)}
    unseen_count = 0 if covariance.blind_spot is None else covariance.blind_spot.directions.shape[1]
    cautions = _too_few(grouping.label, float(copies.sum()), len(bread) - unseen_count, scarce)
    return replace(covariance, warnings=cautions)


def _variances(combinations: Floats, covariance: Floats) -> Floats:
    return np.asarray(((combinations @ covariance) * combinations).sum(axis=1))


def _blind_spot(
    label: str, unseen: Floats, inverse: Floats, bread: Floats, sums: Floats
) -> BlindSpot:
    """Parameters beyond the working model's are unseen if their score is zero in every group."""
    size, own = len(inverse), np.abs(bread.diagonal())
    reference = np.diag(own)
    reference[:size, :size] = inverse
    idle = (own > 0) & (own * (sums**2).sum(axis=0) < ROUNDING)
    idle[:size] = False
    directions = [np.eye(len(own), size) @ unseen, np.diag(np.sqrt(own))[:, idle]]
    return BlindSpot(label, np.concatenate(directions, axis=1), reference)


def _too_few(
    label: str, count: float, parameters: int, scarce: dict[str, float]
) -> tuple[str, ...]:
    """``scarce`` holds the coefficients with few effective groups, and that number."""
    groups, sentences = counted(round(count), label), []
    if count < _FEW_CLUSTERS:
        sentences.append(f"Robust standard errors from only {groups} tend to be too small.")
    elif scarce:
        numbers = listing(f"{number:.1f} for '{name}'" for name, number in scarce.items())
        sentences.append(
            f"The {groups} count unequally, and their effective number is only {numbers}. Robust "
            "standard errors from so few tend to be too small."
        )
    if count <= parameters:
        sentences.append(
            f"With {groups} for {counted(parameters, 'parameter')} the robust covariance matrix is "
            "singular, and gives no joint test of them."
        )
    return (" ".join(sentences),) if sentences else ()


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
