"""Maximising a marginal likelihood, and telling a boundary from a failure."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import listing
from ..families import POISSON
from ..numerics.quasi_newton import FLAT, Climb, climb, information_at, make_positive
from ..status import Status
from .average import average_information
from .marginal import Marginal
from .parameters import Parameters
from .residual import AT_ZERO
from .rules import Rule

ROUGH = 1e-6  # the tolerance of a search that only supplies the next one's start
_SMALL_SD = 0.05
_NO_LOSS = 1e-7
_RUNAWAY = 30.0
_RESTARTS = 3
_BLOCKS_PER_PARAMETER = 20
_UNFINISHED = 1e-5  # a squared distance to the top, in standard errors


class Peak(NamedTuple):
    point: Floats
    llf: float
    inverse_information: Floats  # zero along whatever a boundary leaves undetermined
    status: Status
    message: str
    iterations: int

    @classmethod
    def failure(cls, point: Floats, status: Status, message: str, iterations: int) -> "Peak":
        return cls(point, np.nan, np.empty((0, 0)), status, message, iterations)


def ascend(
    marginal: Marginal, rule: Rule, near: Climb | None = None, tolerance: float = 1e-11
) -> Climb:
    objective = partial(marginal.evaluate, rule)
    if near is None:
        found = _climb_afresh(marginal, rule, tolerance)
    else:
        found = climb(objective, _off_the_boundary(marginal, near.point), near.metric, tolerance)
        found = found._replace(iterations=found.iterations + near.iterations)
    if marginal.variances.persistence is None:
        return found
    # Without variance the likelihood is flat in phi, yet with another phi some variance may help.
    scale, trial = marginal.spread.start + marginal.variances.autoregression, found.point.copy()
    if abs(trial[scale]) < _SMALL_SD:
        trial[scale] = _SMALL_SD
        llf, trial = _best_persistence(marginal, rule, trial)
        if llf > found.llf:
            return climb(objective, trial, None, tolerance)
    return found


def _climb_afresh(marginal: Marginal, rule: Rule, tolerance: float) -> Climb:
    """From the cheapest guess of the information that suits the model, and failing that without."""
    start, panel = _best_persistence(marginal, rule, marginal.start)[1], marginal.panel
    search, found = partial(climb, partial(marginal.evaluate, rule), start), None
    if marginal.packed:
        # Away from the top, the scores of counts spread far more than their information says.
        binary = marginal.family < POISSON and panel.trials is None and panel.weights is None
        if binary and marginal.layout.blocks >= _BLOCKS_PER_PARAMETER * len(start):
            found = search(make_positive(marginal.score_variance(rule, start)), tolerance)
    elif not marginal.normal and marginal.variances.persistence is None:
        found = search(None, tolerance, partial(average_information, marginal))
    return found if found and found.converged else search(None, tolerance)


def _best_persistence(marginal: Marginal, rule: Rule, point: Floats) -> tuple[float, Floats]:
    """The likelihood often has several peaks in an autoregression's phi, so try a range of it."""
    if marginal.variances.persistence is None:
        return -np.inf, point
    values = marginal.general.prior.persistences()
    trials = np.tile(point, (len(values), 1))
    trials[:, marginal.spread.start + marginal.variances.persistence] = values
    llfs = np.nan_to_num(
        [marginal.evaluate(rule, at, gradient=False)[0] for at in trials], nan=-np.inf
    )
    return llfs.max(), trials[llfs.argmax()]


def settle(marginal: Marginal, rule: Rule, near: Climb | None) -> Peak:
    """Finish the search, take the observed information, and leave any saddle point."""
    objective, found = partial(marginal.evaluate, rule), ascend(marginal, rule, near)
    for restart in range(_RESTARTS):
        if not found.converged:
            break
        point, at_boundary = _snap(marginal, rule, found.point, found.llf)
        llf, gradient = objective(point)
        information = information_at(objective, point)
        if not np.isfinite(information).all():
            break
        values, vectors = np.linalg.eigh(information)
        if values[0] < -10 * FLAT:
            found = climb(objective, point + 0.1 * vectors[:, 0], make_positive(information))
            continue
        inverse, flat = invert_where_known(information)
        # The search judged its progress by a guess of the information, which may have misled it.
        if not (restart or at_boundary) and gradient @ inverse @ gradient > _UNFINISHED:
            found = climb(objective, point, make_positive(information))
            continue
        point = np.where((point == 0) | (point == AT_ZERO), point, point + inverse @ gradient)
        status, message = judge(marginal, point, at_boundary, inverse, flat)
        return Peak(point, llf, inverse, status, message, found.iterations)
    failure = Peak.failure(found.point, Status.MAX_ITERATIONS, _why(found), found.iterations)
    return failure._replace(llf=found.llf)


def invert_where_known(information: Floats) -> tuple[Floats, Floats]:
    """The inverse, with zero along the directions in which it says nothing, and those."""
    values, vectors = np.linalg.eigh(information)
    known = values > FLAT + 1e-10 * values.max(initial=0.0)
    return (vectors[:, known] / values[known]) @ vectors[:, known].T, vectors[:, ~known]


def _why(found: Climb) -> str:
    if np.isfinite(found.llf):
        return f"The search did not settle on a maximum in {found.iterations} iterations."
    return (
        "The likelihood could not be evaluated at the start. An importance sampler needs more "
        "draws or less dispersion."
    )


def _off_the_boundary(marginal: Marginal, point: Floats) -> Floats:
    """The gradient in a standard deviation is always zero at zero, so no search starts there."""
    point = point.copy()
    diagonal = marginal.spread.start + marginal.variances.diagonal
    point[diagonal] = np.where(np.abs(point[diagonal]) < 1e-3, 0.01, point[diagonal])
    return point


def _snap(marginal: Marginal, rule: Rule, point: Floats, llf: float) -> tuple[Floats, bool]:
    """Set to zero each small entry of a root, and the residual, if its loss changes nothing."""
    point, variances = _snap_residual(marginal, rule, point, llf), marginal.variances
    exhausted = bool(marginal.normal and point[-1] == AT_ZERO)
    diagonal = marginal.spread.start + variances.diagonal
    if np.abs(point[diagonal]).min() >= _SMALL_SD:
        return point, exhausted
    others = np.setdiff1d(marginal.spread.start + variances.entries[:, 2], diagonal)
    for entries in (diagonal, others):
        for j in entries[np.abs(point[entries]) < _SMALL_SD]:
            trial = np.where(np.arange(len(point)) == j, 0.0, point)
            if marginal.evaluate(rule, trial, gradient=False)[0] > llf - _NO_LOSS:
                point = trial
        if point[diagonal].all():
            return point, exhausted
    return point, True


def _snap_residual(marginal: Marginal, rule: Rule, point: Floats, llf: float) -> Floats:
    if not marginal.normal or point[-1] > AT_ZERO / 2:
        return point
    on_floor = np.append(point[:-1], AT_ZERO)
    lost = llf - marginal.evaluate(rule, on_floor, gradient=False)[0]
    return on_floor if lost < _NO_LOSS else point


def judge(
    model: Parameters, point: Floats, at_boundary: bool, inverse: Floats, flat: Floats
) -> tuple[Status, str]:
    """What a search has found. ``flat`` holds the directions without any information."""
    # Whether the likelihood still rises steeply at the residual's floor.
    pressed = model.normal and 1e-9 < inverse[-1, -1] < 1
    if not model.normal and np.abs(point[model.spread]).max() > _RUNAWAY:
        return Status.SEPARATION, (
            "A variance runs to infinity, since the effects alone can predict the outcomes. "
            "Look for groups whose outcomes never vary."
        )
    if pressed and point[-1] == AT_ZERO and np.abs(flat[-1]).max(initial=0.0) < 0.5:
        return Status.SINGULAR, (
            "The residuals are too small to measure beside the random effects. Remove the groups' "
            "levels from the outcome, or rescale them."
        )
    persistent = abs(model.variances.phi(point[model.spread])) > 0.999 and flat.size
    if (at_boundary or persistent) and np.abs(flat[: model.spread.start]).max(initial=0.0) < 0.01:
        where = listing(model.edges(point)) or (
            "phi(ar1) is 1 in size" if persistent else "a covariance matrix is singular"
        )
        return Status.BOUNDARY, (
            f"The estimate lies on the boundary: {where}. The coefficients and their errors can "
            "be used, and the model may be simplified."
        )
    if flat.size:
        moved = np.abs(model.report(point + 1e-3 * flat[:, 0]) - model.report(point))
        names = listing(
            f"'{name}'"
            for name, move in zip(model.names, moved, strict=True)
            if move > 0.05 * np.nanmax(moved)
        )
        return (
            Status.SINGULAR,
            f"The likelihood is flat in {names}, which the data do not identify.",
        )
    return Status.CONVERGED, ""
