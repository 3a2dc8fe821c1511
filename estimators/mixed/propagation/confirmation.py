"""Checking expectation propagation's maximum against the exact score, and moving it if need be.

The check shares the model with the first route and nothing else of substance: the normal
approximation only guides the Markov chains, whose limit is the exact posterior whatever it is.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from ...arrays import Floats
from ...numerics.quasi_newton import Climb, make_positive
from ..departure import Departure, measure_departure
from ..marginal import Marginal
from ..rules import Rule
from ..search import Peak, settle
from ..simulation_error import SimulationError
from ..strategies import Outcome
from .fixed_point import Propagation
from .likelihood import PropagatedLikelihood, Remainder
from .maximum import Approximation, maximize_corrected, plain_likelihood, precise_rule
from .sampled_score import SampledScore

# All of these are distances in standard errors.
_CONFIRMED = 0.25  # a departure that two simulation errors must rule out, for sampling to stop
_PRECISE = 0.055  # the simulation error at which it stops in any case
_WORTH_MOVING = 0.1
_SHORT_MOVE = 0.5  # over which the information stays as it is
_DOUBTFUL = 0.5

_SIGNIFICANT, _CERTAIN = 3.0, 6.0  # simulation errors
_ROUNDS = 4
_WORK_PER_CELL = 6000  # the most that one check may cost, in evaluations of every cell
_LEAST_WORK = 5e7
_SECANT_RANGE = (-1.0, 0.6)
_PATH_NODES = 3
_PRECISE_LLF = 0.15
_UNCHECKED = (
    "The estimates could not be checked against the exact likelihood, and may be off by half a "
    "standard error or more."
)


class _Checked(NamedTuple):
    likelihood: PropagatedLikelihood
    peak: Peak
    departure: Departure | None = None  # what is left; None if it could not be measured


def propagated(marginal: Marginal, seed: int) -> Outcome:
    approximation, peak = maximize_corrected(marginal)
    rng = np.random.default_rng(seed)
    likelihood, peak, departure = _follow_exact_score(approximation, peak, rng)
    moved = likelihood is not approximation.likelihood
    note = _describe(moved, sampled=departure is not None)
    outcome = Outcome("auto", precise_rule(likelihood), peak, note)
    if not peak.status.converged:
        return outcome
    if departure is None:
        return outcome._replace(cautions=(_UNCHECKED,), llf_error=approximation.llf_error)

    llf_error = approximation.llf_error
    if moved:
        remainder, llf_error = _levelled(approximation, likelihood, peak, rng)
        likelihood = replace(likelihood, remainder=remainder)
    rule = precise_rule(likelihood)
    peak = peak._replace(llf=marginal.evaluate(rule, peak.point)[0])
    covariance = departure.covariance + np.outer(departure.move, departure.move)
    simulation = SimulationError(covariance, np.full(len(peak.point), np.nan), 0.0)
    cautions = _doubts(marginal, departure)
    outcome = Outcome("auto", rule, peak, note, cautions, simulation, llf_error=llf_error)
    return outcome._replace(llf_error_is_bias=not moved)


def _follow_exact_score(
    approximation: Approximation, peak: Peak, rng: np.random.Generator
) -> _Checked:
    """Add the missing score to the likelihood and climb again, until none is found."""
    likelihood = approximation.likelihood
    marginal = likelihood.cells.marginal
    last: tuple[Floats, Floats] | None = None  # a point, and the score that was missing there
    for round_ in range(_ROUNDS):
        if not peak.status.converged:
            break
        score = marginal.evaluate(precise_rule(likelihood), peak.point)[1]
        departure = sample_departure(approximation.plain, peak, score, rng)
        if departure is None:
            break
        if not departure.exceeds(_WORTH_MOVING, _SIGNIFICANT) or round_ == _ROUNDS - 1:
            return _Checked(likelihood, peak, departure)
        information = peak.information
        if last is not None:
            peak = _with_secant(peak, information, departure.score, *last)
            departure = measure_departure(
                marginal, peak, departure.score, departure.score_covariance
            )
        last = (peak.point, departure.score)
        likelihood = likelihood.steeper(peak.point, information @ departure.move)
        if departure.size.max() < _SHORT_MOVE:
            peak = peak._replace(point=np.where(peak.point == 0, 0.0, peak.point + departure.move))
            left = departure._replace(move=0 * departure.move, size=0 * departure.size)
            return _Checked(likelihood, peak, left)
        near = Climb(peak.point, peak.llf, make_positive(information), True, peak.iterations)
        peak = settle(marginal, precise_rule(likelihood), near)
    return _Checked(likelihood, peak)


def _with_secant(
    peak: Peak, information: Floats, missing: Floats, last_point: Floats, last_missing: Floats
) -> Peak:
    """What the last move left of the missing score tells the true information along it."""
    step = peak.point - last_point
    if not step @ last_missing > 0:
        return peak
    left = np.clip((step @ missing) / (step @ last_missing), *_SECANT_RANGE)
    change = left / (1 - left) * np.outer(step, step) / (step @ information @ step)
    return peak._replace(inverse_information=peak.inverse_information + change)


def sample_departure(
    plain: Propagation,
    peak: Peak,
    own_score: Floats,
    rng: np.random.Generator,
    tolerable: float = _CONFIRMED,
) -> Departure | None:
    """None if the chains could not be started.

    Sampling goes on until the departure is known to be ``tolerable``, or is known precisely.
    """
    try:
        sampler = SampledScore(plain, peak.point, rng)
    except FloatingPointError:
        return None
    while True:
        score, covariance = sampler.estimate()
        found = measure_departure(plain.cells.marginal, peak, score - own_score, covariance)
        if not np.isfinite(found.size + found.noise).all():
            return None
        small = (found.size + 2 * found.noise).max() < tolerable
        if small and not found.exceeds(_WORTH_MOVING, _SIGNIFICANT):
            return found
        # A move that is only just significant may be a fluke, which is cheap to rule out if small.
        unsure = found.exceeds(_WORTH_MOVING, _SIGNIFICANT) and not found.exceeds(0.0, _CERTAIN)
        precise = found.noise.max() < _PRECISE and not (unsure and sampler.work < _LEAST_WORK)
        if precise or sampler.work > _budget(plain):
            return found
        sampler.extend()


def _budget(plain: Propagation) -> float:
    return max(_LEAST_WORK, _WORK_PER_CELL * len(plain.cells))


def _levelled(
    approximation: Approximation,
    moved: PropagatedLikelihood,
    peak: Peak,
    rng: np.random.Generator,
) -> tuple[Remainder, float]:
    """The remainder with its level put right, and the standard error of that.

    Every approximation is exact without random effects. So the level is the integral of the
    missing score as the effects grow from nothing to their estimated size.
    """
    marginal = approximation.plain.cells.marginal
    rough = plain_likelihood(approximation.plain).tolerance
    rule = Rule(engine=replace(approximation.likelihood, tolerance=rough))
    scales = marginal.spread.start + marginal.variances.entries[:, 2]
    direction = np.zeros(len(peak.point))
    direction[scales] = peak.point[scales]
    remainder = moved.remainder
    assert remainder is not None and approximation.likelihood.remainder is not None
    known_level, known_slope = approximation.likelihood.remainder.at(peak.point)
    level, slope = remainder.at(peak.point)
    # Beforehand, the level is about that of a remainder that is linear in the variances.
    prior_variance = approximation.llf_error**2 + ((slope - known_slope) @ direction / 2) ** 2
    integral = variance = 0.0
    for node, weight in zip(*roots_sh_legendre(_PATH_NODES), strict=True):
        point = peak.point - (1 - node) * direction
        try:
            sampler = SampledScore(approximation.plain, point, rng)
        except FloatingPointError:
            return remainder, math.sqrt(prior_variance)
        score, covariance = sampler.estimate()
        while weight * direction @ covariance @ direction > _PRECISE_LLF**2:
            if sampler.work > _budget(approximation.plain) / (2 * _PATH_NODES):
                break
            sampler.extend()
            score, covariance = sampler.estimate()
        integral += weight * (score - marginal.evaluate(rule, point)[1]) @ direction
        variance += weight**2 * direction @ covariance @ direction
    if not math.isfinite(integral + variance):
        return remainder, math.sqrt(prior_variance)
    trust = prior_variance / (prior_variance + variance)
    change = known_level - level + trust * integral
    return replace(remainder, level=float(remainder.level + change)), math.sqrt(trust * variance)


def _describe(moved: bool, sampled: bool) -> str:
    if not (moved or sampled):
        return "Integration: expectation propagation."
    check = "corrected" if moved else "checked"
    return f"Integration: expectation propagation, {check} by Markov chain Monte Carlo."


def _doubts(marginal: Marginal, departure: Departure) -> tuple[str, ...]:
    """A departure that sampling could not tell from zero counts by its simulation error."""
    significant = departure.size > _SIGNIFICANT * departure.noise
    likely = np.where(significant, departure.size, 0.0) + 2 * departure.noise
    if likely.max() <= _DOUBTFUL:
        return ()
    return (
        f"The estimates may be off by up to {likely.max():.1f} standard errors, most of all "
        f"'{marginal.names[likely.argmax()]}': a check by sampling could not confirm them. Compare "
        "the fits with another 'seed'.",
    )
