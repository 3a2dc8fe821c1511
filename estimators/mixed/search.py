"""Maximising a marginal likelihood, and telling a boundary from a failure."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, largest
from ..errors import listing
from ..families import POISSON
from ..numerics.quasi_newton import FLAT, Climb, Objective, climb, information_at, make_positive
from ..status import Status
from .average import average_information
from .marginal import Marginal
from .parameters import Parameters
from .persistence import PhiSearch, bounded_objective
from .residual import AT_ZERO
from .rules import Rule

ROUGH = 1e-6  # the tolerance of a search that only supplies the next one's start
_EXACT = 1e-11
_SMALL_SD = 0.05
_WEAK_PIVOT = 0.02
_NO_LOSS = 1e-7
_RUNAWAY = 30.0
_RESTARTS = 3
_BLOCKS_PER_PARAMETER = 20
_UNFINISHED = 1e-5  # a squared distance to the top, in standard errors
_LONG_STEP = 0.01  # of the working parameters; the information may change over a longer one
_STRICTER = 1e-3
_SADDLE_STEPS = (0.1, -0.1, 0.5, -0.5, 2.0, -2.0, 4.0, -4.0)


class Peak(NamedTuple):
    point: Floats
    llf: float
    inverse_information: Floats  # zero along whatever a boundary leaves undetermined
    status: Status
    message: str
    iterations: int
    flat: Floats = np.empty((0, 0))  # (parameter, direction): where the information is zero

    @property
    def information(self) -> Floats:
        return np.asarray(np.linalg.pinv(self.inverse_information), np.float64)

    @classmethod
    def failure(cls, point: Floats, status: Status, message: str, iterations: int) -> "Peak":
        return cls(point, np.nan, np.empty((0, 0)), status, message, iterations)


def ascend(
    marginal: Marginal, rule: Rule, near: Climb | None = None, tolerance: float = _EXACT
) -> Climb:
    """Climb to a peak, from ``near`` if another rule has one."""
    serial = marginal.variances.persistence is not None
    thorough = tolerance <= ROUGH
    tolerance = max(tolerance, rule.tolerance)
    if near is not None:
        found = _climb_from(marginal, rule, marginal.inside(near.point), near.metric, tolerance)
        found = found._replace(iterations=found.iterations + near.iterations)
    elif serial:
        start = PhiSearch(marginal, rule, tolerance).start()
        found = _climb_from(marginal, rule, start, None, tolerance)
    else:
        found = _climb_afresh(marginal, rule, tolerance)
    if thorough:
        found = _past_weak_pivots(marginal, rule, found, tolerance)
    return PhiSearch(marginal, rule, tolerance).highest(found) if serial else found


def _climb_from(
    marginal: Marginal, rule: Rule, start: Floats, metric: Floats | None, tolerance: float = _EXACT
) -> Climb:
    tolerance = max(tolerance, rule.tolerance)
    if marginal.variances.persistence is None:
        objective = partial(marginal.evaluate, rule)
        return climb(objective, start, metric, tolerance, difference=rule.difference)
    return PhiSearch(marginal, rule, tolerance).climb(start, metric)


def _climb_afresh(marginal: Marginal, rule: Rule, tolerance: float) -> Climb:
    """From the cheapest guess of the information that suits the model, and failing that without."""
    start, panel = marginal.start, marginal.panel
    search = partial(climb, partial(marginal.evaluate, rule), start, difference=rule.difference)
    found = None
    if marginal.packed:
        # Away from the top, the scores of counts spread far more than their information says.
        binary = marginal.family < POISSON and panel.trials is None and panel.weights is None
        if binary and marginal.layout.blocks >= _BLOCKS_PER_PARAMETER * len(start):
            found = search(make_positive(marginal.score_variance(rule, start)), tolerance)
    elif not marginal.normal:
        found = search(None, tolerance, partial(average_information, marginal))
    return found if found and found.converged else search(None, tolerance)


def settle(marginal: Marginal, rule: Rule, near: Climb | None) -> Peak:
    """Finish the search, take the observed information, and leave any saddle point."""
    objective, found = bounded_objective(marginal, rule), ascend(marginal, rule, near)
    for restart in range(_RESTARTS):
        if not found.converged:
            break
        point, at_boundary = _snap(marginal, rule, found.point, found.llf)
        llf, gradient = objective(point)
        information = information_at(objective, point, rule.difference)
        if not np.isfinite(information).all():
            break
        values, vectors = np.linalg.eigh(information)
        metric = make_positive(information)
        if values[0] < -10 * FLAT:
            start = _off_saddle(objective, point, vectors[:, 0], far=rule.tolerance > 0)
            found = _climb_from(marginal, rule, start, metric)
            continue
        inverse, flat = invert_where_known(information)
        # The search judged its progress by a guess of the information, which may have misled it.
        unfinished = gradient @ inverse @ gradient > max(_UNFINISHED, 10 * rule.tolerance)
        if unfinished and not (restart or at_boundary):
            found = _climb_from(marginal, rule, point, metric)
            continue
        top = point + inverse @ gradient
        # Where the likelihood is all but flat, a loose search stops far off, and Newton overshoots.
        if rule.tolerance and largest(top - point) > _LONG_STEP:
            strict = replace(rule, tolerance=_STRICTER * rule.tolerance)
            found = _climb_from(marginal, strict, point, metric)._replace(converged=True)
            if not restart:
                continue
            top = found.point
        point = np.where((point == 0) | (point == AT_ZERO), point, top)
        status, message = judge(marginal, point, at_boundary, inverse, flat)
        return Peak(point, llf, inverse, status, message, found.iterations, flat)
    failure = Peak.failure(found.point, Status.MAX_ITERATIONS, _why(found), found.iterations)
    return failure._replace(llf=found.llf)


def _off_saddle(objective: Objective, point: Floats, direction: Floats, far: bool) -> Floats:
    """A loose search does not follow a faint slope, and so must start ``far`` along it."""
    if not far:
        return point + 0.1 * direction
    trials = [point + length * direction for length in _SADDLE_STEPS]
    llfs = np.nan_to_num([objective(trial)[0] for trial in trials], nan=-np.inf)
    return trials[int(llfs.argmax())]


def _past_weak_pivots(marginal: Marginal, rule: Rule, found: Climb, tolerance: float) -> Climb:
    """Search again from another root of nearly the same covariance matrix.

    The entries under a small pivot can turn into later columns at almost no cost, but tie the pivot
    down until they have. A search stalls in that curved valley, short of the peak.
    """
    pivots = marginal.variances.weak_pivots(found.point[marginal.spread], _WEAK_PIVOT)
    if not pivots or not np.isfinite(found.llf):
        return found
    start = found.point.copy()
    spread = marginal.variances.without_pivots(start[marginal.spread], pivots)
    spread[pivots] = _SMALL_SD
    start[marginal.spread] = spread
    other = _climb_from(marginal, rule, marginal.inside(start), None, tolerance)
    better = other.converged and (other.llf > found.llf - _NO_LOSS or not found.converged)
    return (other if better else found)._replace(iterations=found.iterations + other.iterations)


def explain_runaway(marginal: Marginal, failure: Peak) -> Peak:
    """A search that failed at a huge standard deviation is one that ran away."""
    size = len(failure.point)
    status, message = judge(marginal, failure.point, False, np.eye(size), np.empty((size, 0)))
    if status is not Status.SEPARATION:
        return failure
    return failure._replace(status=status, message=message)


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


def _describe_unit_root(model: Parameters, point: Floats) -> str:
    """At phi = 1 the innovations are zero, so no parameter shows how large the states are."""
    variances, spread = model.variances, point[model.spread]
    if variances.persistence is None or not variances.at_unit_root(spread[variances.persistence]):
        return ""
    size = abs(spread[variances.autoregression]) * model.fixed.unit
    return (
        f" Each series is then a single effect, of standard deviation {size:.4g}." if size else ""
    )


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
    # Close to these boundaries, some moves of the working parameters change next to nothing.
    persistent = abs(model.variances.phi(point[model.spread])) > 0.999
    near_boundary = flat.size and (
        persistent or model.variances.weak_pivots(point[model.spread], _WEAK_PIVOT)
    )
    identified = np.abs(flat[: model.spread.start]).max(initial=0.0) < 0.01
    if (at_boundary or near_boundary) and identified:
        where = listing(model.edges(point)) or (
            "phi(ar1) is 1 in size" if persistent else "a covariance matrix is singular"
        )
        return Status.BOUNDARY, (
            f"The estimate lies on the boundary: {where}.{_describe_unit_root(model, point)} The "
            "coefficients and their errors can be used, and the model may be simplified."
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
