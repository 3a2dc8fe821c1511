"""Expectation propagation in which a whole group of cells, a star, has one site.

A site for each cell takes the other cells of its group for normal, which is far from true when the
group has few binary rows and a large variance. A star's cells share a centre s: the group's effect,
or a combination of the effects that they all have. Its site matches the moments of s, of each
predictor f, and of their products. In the cavity the predictors are independent given s, so the
tilted moments are an integral over s of integrals over each f. If the centre is the only effect,
that is the exact likelihood.

Below, x is s less its mean, and what is linear in x is a level and a rate.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...families import LOGIT
from ...numerics.elementary import exp
from ...numerics.jit import inlined, kernel
from ...numerics.lanes import LANES, if_greater, lane_max, lane_sum, splat
from ...numerics.memory import load, store
from ..mode import Integrand
from .normal import (
    CENTRE_MEAN,
    CENTRE_PRECISION,
    CENTRE_SHIFT,
    CENTRE_VARIANCE,
    COUPLING,
    COVARIANCE,
    MEAN,
    PRECISION,
    SHIFT,
    VARIANCE,
)
from .tilted import hermite_rule, tilt

_NORMAL_STEP = 0.9  # the trapezoidal step, in standard deviations, that a normal density allows
_FINEST_STEP = 0.035
_LOGIT_STEP, _STEEP_STEP = 1.0, 0.6  # those that the links allow, in the predictor
_NARROW = 0.1  # the squared standard deviation, in such steps, that one batch of nodes serves
_NEGLIGIBLE = 16.0  # in the log-density
_MOST_BATCHES = 64
_HERMITE = hermite_rule(LANES)
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2

_MEAN_LEVEL, _MEAN_RATE, _VARIANCE, _SLOPE_LEVEL, _SLOPE_RATE = range(5)
"""The rows of a table of cavities: f given x, and the site's slope at its conditional mean."""
_SLOPE, _CURVATURE, _SHRINKAGE = range(3)
"""The tilted terms that are kept for each cell and node."""


class Stars(NamedTuple):
    cell: Ints  # sorted by star
    pointer: Ints  # (star + 1,): where each star's cells begin


class Workspace(NamedTuple):
    cavities: Floats  # (member, term)
    nodes: Floats  # (batch, lane): values of x
    mass: Floats  # (batch, lane): the tilted distribution on them, at first as its log
    terms: Floats  # (batch, member, term, lane)


@kernel
def update_stars(
    f: Integrand,
    stars: Stars,
    sites: Floats,
    moments: Floats,
    updated: Floats,
    log_scale: Floats,
    span: tuple[int, int],
) -> None:
    """For a range of stars. ``log_scale`` is as in ``update_cells``, when summed over a star."""
    largest = 1
    for star in range(span[0], span[1]):
        largest = max(largest, stars.pointer[star + 1] - stars.pointer[star])
    work = Workspace(
        np.empty((largest, 5)),
        np.empty((_MOST_BATCHES, LANES)),
        np.empty((_MOST_BATCHES, LANES)),
        np.empty((_MOST_BATCHES, largest, 3, LANES)),
    )
    for star in range(span[0], span[1]):
        members = stars.cell[stars.pointer[star] : stars.pointer[star + 1]]
        variance = moments[CENTRE_VARIANCE, members[0]]
        shift, precision = _take_out(sites, moments, members, work.cavities, log_scale)
        cavity = (-shift, 1.0 / variance - precision)
        batches = _evaluate(f, members, variance, cavity, work)
        log_integral, tilted_mean, tilted_variance = _normalize(work, batches)
        log_scale[members[0]] += log_integral - 0.5 * math.log(variance) - _LOG_ROOT_2PI
        site = (tilted_mean / tilted_variance - cavity[0], 1.0 / tilted_variance - cavity[1])
        _match(moments, members, work, batches, (tilted_mean, tilted_variance), site, updated)


@inlined
def _integrated_site(
    precision: float,
    coupling: float,
    mean: tuple[float, float],
    slope: tuple[float, float],
    cavity_variance: float,
) -> tuple[float, float]:
    """The shift and precision in x of a cell's site, once f is integrated over its cavity.

    ``mean`` is that of f given x, with the site; ``slope`` is the site's there.
    """
    shift = mean[1] * slope[0] - coupling * mean[0] - cavity_variance * slope[0] * slope[1]
    curvature = (precision * mean[1] + 2.0 * coupling) * mean[1]
    return shift, curvature + cavity_variance * slope[1] * slope[1]


@inlined
def _take_out(
    sites: Floats, moments: Floats, members: Ints, cavities: Floats, log_scale: Floats
) -> tuple[float, float]:
    """Fill in the cells' cavities, and give the whole site's shift and precision in x."""
    centre, star_shift, star_precision = moments[CENTRE_MEAN, members[0]], 0.0, 0.0
    for member, cell in enumerate(members):
        precision, coupling = sites[PRECISION, cell], sites[COUPLING, cell]
        mean = (moments[MEAN, cell], moments[COVARIANCE, cell] / moments[CENTRE_VARIANCE, cell])
        variance = max(moments[VARIANCE, cell] - mean[1] * moments[COVARIANCE, cell], 0.0)
        slope = (
            sites[SHIFT, cell] - precision * mean[0] - coupling * centre,
            -precision * mean[1] - coupling,
        )
        shrinkage = 1.0 - precision * variance
        cavity_variance = variance / shrinkage
        cavities[member, _MEAN_LEVEL] = mean[0] - cavity_variance * slope[0]
        cavities[member, _MEAN_RATE] = mean[1] - cavity_variance * slope[1]
        cavities[member, _VARIANCE] = cavity_variance
        cavities[member, _SLOPE_LEVEL] = slope[0]
        cavities[member, _SLOPE_RATE] = slope[1]
        log_scale[cell] = 0.5 * (cavity_variance * slope[0] * slope[0] - math.log(shrinkage))
        shift, curvature = _integrated_site(precision, coupling, mean, slope, cavity_variance)
        star_shift += shift + sites[CENTRE_SHIFT, cell] - sites[CENTRE_PRECISION, cell] * centre
        star_precision += curvature + sites[CENTRE_PRECISION, cell]
    return star_shift, star_precision


@inlined
def _evaluate(
    f: Integrand, members: Ints, variance: float, cavity: tuple[float, float], work: Workspace
) -> int:
    """Lay nodes outwards from x = 0 until none matter. Gives their batches, or 0 on failure."""
    link_step, width = _LOGIT_STEP if f.family == LOGIT else _STEEP_STEP, 0.0
    for member in range(len(members)):
        rate, blur = work.cavities[member, _MEAN_RATE], work.cavities[member, _VARIANCE]
        width = max(width, variance * rate * rate / (link_step * link_step + 0.5 * blur))
    sd, narrow = math.sqrt(variance), width < _NARROW
    step = sd * max(1.0 / math.sqrt(1.0 / _NORMAL_STEP**2 + width), _FINEST_STEP)
    peak, direction, taken = -math.inf, 1.0, 0
    for batch in range(_MOST_BATCHES):
        for lane in range(LANES):
            evenly = direction * step * (taken + lane + 0.5)
            work.nodes[batch, lane] = sd * _HERMITE[0, lane] if narrow else evenly
            work.mass[batch, lane] = _HERMITE[1, lane] if narrow else 0.0
        x = load(work.nodes, batch)
        log_mass = load(work.mass, batch) + math.log(sd if narrow else step)
        log_mass += x * (cavity[0] - 0.5 * cavity[1] * x)
        for member, cell in enumerate(members):
            own = work.cavities[member]
            tilted = tilt(
                f.family,
                splat(f.outcome[cell]),
                splat(f.weights[cell]),
                own[_MEAN_LEVEL] + own[_MEAN_RATE] * x,
                splat(own[_VARIANCE]),
                own[_SLOPE_LEVEL] + own[_SLOPE_RATE] * x,
            )
            log_mass += tilted.log_integral
            store(work.terms, (batch, member, _SLOPE), tilted.slope)
            store(work.terms, (batch, member, _CURVATURE), tilted.curvature)
            store(work.terms, (batch, member, _SHRINKAGE), tilted.shrinkage)
        # Far up the steep side of a link the density underflows, and its terms are lost.
        log_mass = if_greater(log_mass, -math.inf, log_mass, -math.inf)
        store(work.mass, batch, log_mass)
        peak = max(peak, lane_max(log_mass))
        taken += LANES
        if narrow:
            return 1
        if not work.mass[batch, LANES - 1] > peak - _NEGLIGIBLE:
            if direction < 0:
                return batch + 1
            direction, taken = -1.0, 0
    return 0


@inlined
def _normalize(work: Workspace, batches: int) -> tuple[float, float, float]:
    """Turn the log-masses into probabilities. Gives the log of their sum, and x's moments."""
    peak = -math.inf
    for batch in range(batches):
        peak = max(peak, lane_max(load(work.mass, batch)))
    total = first = second = 0.0
    for batch in range(batches):
        mass, x = exp(load(work.mass, batch) - peak), load(work.nodes, batch)
        store(work.mass, batch, mass)
        total += lane_sum(mass)
        first += lane_sum(mass * x)
        second += lane_sum(mass * x * x)
    for batch in range(batches):
        store(work.mass, batch, load(work.mass, batch) / total)
    mean = first / total
    return peak + math.log(total), mean, second / total - mean * mean


@inlined
def _match(
    moments: Floats,
    members: Ints,
    work: Workspace,
    batches: int,
    tilted: tuple[float, float],
    site: tuple[float, float],
    updated: Floats,
) -> None:
    """The sites that give the tilted moments. ``site`` is the shift and precision that x needs."""
    centre = moments[CENTRE_MEAN, members[0]]
    centre_shift, centre_precision = site
    for member, cell in enumerate(members):
        level = product = square = curvature = narrowed = splat(0.0)
        for batch in range(batches):
            mass = load(work.mass, batch)
            own = if_greater(mass, 0.0, load(work.terms, (batch, member, _SLOPE)), 0.0)
            level += mass * own
            product += mass * own * (load(work.nodes, batch) - tilted[0])
            square += mass * own * own
            term = load(work.terms, (batch, member, _CURVATURE))
            curvature += if_greater(mass, 0.0, mass * term, 0.0)
            term = load(work.terms, (batch, member, _SHRINKAGE))
            narrowed += if_greater(mass, 0.0, mass * term, 0.0)
        # The regression of the tilted slope on x, and what that leaves unexplained.
        average, rate = lane_sum(level), lane_sum(product) / tilted[1]
        slope = (average - rate * tilted[0], rate)
        residual = lane_sum(square) - average * average - rate * rate * tilted[1]
        cavity_variance = work.cavities[member, _VARIANCE]
        shrinkage = lane_sum(narrowed) + cavity_variance * residual
        precision = (lane_sum(curvature) - residual) / shrinkage
        mean = (
            work.cavities[member, _MEAN_LEVEL] + cavity_variance * slope[0],
            work.cavities[member, _MEAN_RATE] + cavity_variance * slope[1],
        )
        coupling = -rate - precision * mean[1]
        updated[PRECISION, cell] = precision
        updated[COUPLING, cell] = coupling
        updated[SHIFT, cell] = slope[0] + precision * mean[0] + coupling * centre
        given = _integrated_site(precision, coupling, mean, slope, cavity_variance)
        centre_shift -= given[0]
        centre_precision -= given[1]
    for cell in members:
        updated[CENTRE_PRECISION, cell] = centre_precision / len(members)
        updated[CENTRE_SHIFT, cell] = (centre_shift + centre_precision * centre) / len(members)
