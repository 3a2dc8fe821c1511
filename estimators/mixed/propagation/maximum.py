"""The maximum of the likelihood by expectation propagation, with the corrections that matter."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...numerics.quasi_newton import Climb
from ...status import Status
from ..marginal import Marginal
from ..redundancy import flag_redundancy
from ..rules import Rule
from ..search import Peak, ascend, explain_runaway, settle
from .cells import Cells
from .corrections import Correction, corrected_terms, list_corrections
from .fixed_point import Propagation
from .likelihood import PropagatedLikelihood, Remainder

# Squared distances in standard errors.
_FIRST_GUESS = 0.01
_NEARLY_THERE = 1e-3
_SETTLED = 1e-5
_NOTICEABLE = 0.02**2
# Relative moves of the working parameters.
_CURVED = 0.025  # a correction that moves them less leaves the information all but unchanged
_VAGUE = 0.3  # a standard error, over which a slope cannot stand for a correction
_MOVED = 0.04  # after which the corrections are weighed again

_DIFFERENCE = 0.02
_PRECISE_SITES = 2e-6
_ROUNDS = 4
_LEAST_LLF_ERROR = 1e-3


class Approximation(NamedTuple):
    likelihood: PropagatedLikelihood
    plain: Propagation  # with a site for each cell, and no correction
    llf_error: float


def precise_rule(likelihood: PropagatedLikelihood) -> Rule:
    """The sites' own tolerance limits the search's, and the step of its differences."""
    return Rule(engine=likelihood, tolerance=_SETTLED, difference=_DIFFERENCE)


def plain_likelihood(plain: Propagation, precision: float = 0.01) -> PropagatedLikelihood:
    """Its score is good to a few times ``precision``, in standard errors."""
    tolerance = precision * min(0.02, 1 / math.sqrt(len(plain.cells)))
    return PropagatedLikelihood(plain.cells, {plain: 1}, tolerance)


def first_guess(plain: Propagation) -> Climb:
    """Unlike Laplace's approximation, this likelihood has no false peaks at large variances."""
    rule = Rule(engine=plain_likelihood(plain), tolerance=_FIRST_GUESS, difference=_DIFFERENCE)
    return ascend(plain.cells.marginal, rule, tolerance=_FIRST_GUESS)


def maximize_corrected(marginal: Marginal) -> tuple[Approximation, Peak]:
    plain = Propagation(Cells(marginal))
    near = first = first_guess(plain)
    corrections = list_corrections(plain, near.point) if near.converged else []
    for _ in range(_ROUNDS):
        weighed_at = near.point
        approximation = _correct(plain, corrections, near)
        rule = precise_rule(approximation.likelihood)
        rough = replace(approximation.likelihood, tolerance=plain_likelihood(plain).tolerance)
        start = near if near.converged else None
        near = ascend(marginal, replace(rule, engine=rough), start, _NEARLY_THERE)
        move = np.abs(near.point) - np.abs(weighed_at)
        if not near.converged or _relative(move, weighed_at) < _MOVED:
            break
    peak = flag_redundancy(marginal, explain_runaway(marginal, settle(marginal, rule, near)))
    if peak.status is not Status.MAX_ITERATIONS or not corrections:
        return approximation, peak
    # The stars have failed somewhere on the way. Sampling can supply what they would have.
    approximation = _correct(plain, [], first)
    peak = settle(marginal, precise_rule(approximation.likelihood), first)
    return approximation, explain_runaway(marginal, peak)


def _relative(move: Floats, point: Floats) -> float:
    return float((np.abs(move) / np.maximum(np.abs(point), 1.0)).max())


def _correct(plain: Propagation, corrections: list[Correction], near: Climb) -> Approximation:
    """A small correction is not evaluated again: its value and slope here stand for it."""
    marginal = plain.cells.marginal
    curved = []
    level = 0.0
    slope = np.zeros(len(near.point))
    errors = [_LEAST_LLF_ERROR]
    covariance = np.asarray(np.linalg.inv(near.metric), np.float64)
    vague = _relative(np.sqrt(covariance.diagonal()), near.point) > _VAGUE
    for correction in corrections:
        llf, score = _evaluate(plain, correction, near.point)
        if math.isnan(llf):  # the check by sampling will find what this would have added
            continue
        move = covariance @ score
        if score @ move > _NOTICEABLE and (vague or _relative(move, near.point) > _CURVED):
            curved.append(correction)
        else:
            level += llf
            slope += score
        errors.append(correction.likely_error(llf))
    terms = corrected_terms(plain, curved)
    remainder = Remainder.through(marginal, near.point, level, slope)
    likelihood = PropagatedLikelihood(plain.cells, terms, _PRECISE_SITES, remainder)
    return Approximation(likelihood, plain, math.hypot(*errors))


def _evaluate(plain: Propagation, correction: Correction, point: Floats) -> tuple[float, Floats]:
    terms = {correction.stars: 1, correction.baseline: -1}
    likelihood = replace(plain_likelihood(plain), terms=terms)
    return plain.cells.marginal.evaluate(Rule(engine=likelihood), point)
