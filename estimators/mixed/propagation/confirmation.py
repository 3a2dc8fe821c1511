"""Checking expectation propagation's maximum against the exact score, and moving it if need be.

The check shares the model with the first route and nothing else of substance: the normal
approximation only guides the Markov chains, whose limit is the exact posterior whatever it is.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import roots_sh_legendre

from ...arrays import Floats
from ...numerics.quasi_newton import Climb, make_positive
from ..departure import Departure, measure_departure
from ..marginal import Marginal
from ..search import Peak, explain_runaway, settle
from ..simulation_error import SimulationError
from ..strategies import Outcome
from .fixed_point import Propagation
from .likelihood import Remainder
from .maximum import Approximation, maximize_corrected, precise_rule
from .sampled_score import SampledScore

# All of these are distances in standard errors.
_CONFIRMED = 0.25  # a departure that two simulation errors must rule out, for sampling to stop
_PRECISE = 0.055  # the simulation error at which it stops in any case
_WORTH_MOVING = 0.1
_SHORT_MOVE = 0.5  # over which the information stays as it is
_DOUBTFUL = 0.5

_SIGNIFICANT = 3.0  # simulation errors
_ROUNDS = 4
_WORK_PER_CELL = 6000  # the most that one check may cost, in evaluations of every cell
_LEAST_WORK = 5e7
_PATH_NODES = 3
_UNCHECKED = (
    "The estimates could not be checked against the exact likelihood, and may be off by half a "
    "standard error or more."
)


def propagated(marginal: Marginal, seed: int) -> Outcome:
    approximation, peak = maximize_corrected(marginal)
    rng = np.random.default_rng(seed)
    likelihood = approximation.likelihood
    moved = False
    for round_ in range(_ROUNDS):
        outcome = Outcome("auto", precise_rule(likelihood), peak, _describe(moved))
        if not peak.status.converged:
            return outcome._replace(peak=explain_runaway(marginal, peak))
        score = marginal.evaluate(outcome.rule, peak.point)[1]
        sampled = sample_departure(approximation.plain, peak, score, rng)
        if sampled is None:
            return outcome._replace(cautions=(_UNCHECKED,), llf_error=approximation.llf_error)
        departure, draws = sampled
        if not departure.exceeds(_WORTH_MOVING, _SIGNIFICANT) or round_ == _ROUNDS - 1:
            break
        assert likelihood.remainder is not None
        level, slope = likelihood.remainder.at(peak.point)
        remainder = Remainder.through(marginal, peak.point, level, slope + departure.score)
        likelihood = replace(likelihood, remainder=remainder)
        moved = True
        if departure.size.max() < _SHORT_MOVE:
            point = np.where(peak.point == 0, 0.0, peak.point + departure.move)
            peak = peak._replace(point=point)
            departure = departure._replace(move=0 * departure.move, size=0 * departure.size)
            break
        information = np.asarray(np.linalg.pinv(peak.inverse_information), np.float64)
        near = Climb(peak.point, peak.llf, make_positive(information), True, peak.iterations)
        peak = settle(marginal, precise_rule(likelihood), near)

    llf_error = approximation.llf_error
    if moved:
        assert likelihood.remainder is not None
        remainder, llf_error = _levelled(approximation, likelihood.remainder, peak, draws, rng)
        likelihood = replace(likelihood, remainder=remainder)
    rule = precise_rule(likelihood)
    peak = peak._replace(llf=marginal.evaluate(rule, peak.point)[0])
    covariance = departure.covariance + np.outer(departure.move, departure.move)
    simulation = SimulationError(covariance, np.full(len(peak.point), np.nan), 0.0)
    cautions = _doubts(marginal, departure)
    return Outcome("auto", rule, peak, _describe(moved), cautions, simulation, llf_error=llf_error)


def sample_departure(
    plain: Propagation,
    peak: Peak,
    own_score: Floats,
    rng: np.random.Generator,
    tolerable: float = _CONFIRMED,
) -> tuple[Departure, int] | None:
    """With the number of draws that it took; None if the chains could not be started.

    Sampling goes on until the departure is known to be ``tolerable``, or is known precisely.
    """
    budget = max(_LEAST_WORK, _WORK_PER_CELL * len(plain.cells))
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
            return found, sampler.draws
        if found.noise.max() < _PRECISE or sampler.work > budget:
            return found, sampler.draws
        sampler.extend()


def _levelled(
    approximation: Approximation,
    remainder: Remainder,
    peak: Peak,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Remainder, float]:
    """The remainder with its level put right, and the standard error of that.

    Every approximation is exact without random effects. So the level is the integral of the
    missing score as the effects grow from nothing to their estimated size.
    """
    marginal = approximation.plain.cells.marginal
    rule = precise_rule(approximation.likelihood)
    scales = marginal.spread.start + marginal.variances.entries[:, 2]
    direction = np.zeros(len(peak.point))
    direction[scales] = peak.point[scales]
    assert approximation.likelihood.remainder is not None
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
        while sampler.draws < weight * draws / 2:
            sampler.extend()
        score, covariance = sampler.estimate()
        integral += weight * (score - marginal.evaluate(rule, point)[1]) @ direction
        variance += weight**2 * direction @ covariance @ direction
    if not math.isfinite(integral + variance):
        return remainder, math.sqrt(prior_variance)
    trust = prior_variance / (prior_variance + variance)
    change = known_level - level + trust * integral
    return replace(remainder, level=remainder.level + change), math.sqrt(trust * variance)


def _describe(moved: bool) -> str:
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
