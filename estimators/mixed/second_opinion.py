"""Warnings for a method that the user chose, when a more accurate one would move its estimates."""

from dataclasses import replace

import numpy as np

from ..arrays import largest
from . import rules
from .departure import Departure, measure_departure
from .marginal import Marginal
from .rules import SUSPECT_SD, Rule
from .search import Peak
from .strategies import AFFORDABLE, Outcome, importance_sampling

_NOTICEABLE = 0.4  # standard errors, as is the next
_CLOSE_CALL = 0.15
_SIGNIFICANT = 2.0  # simulation errors
_NODES = {1: 9, 2: 5, 3: 4}  # by the number of effects in a row
_ROUGH_SCORE = 0.3
_ADVICE = "The default method, 'auto', is more accurate."


def check_laplace(marginal: Marginal, outcome: Outcome) -> Outcome:
    """By one score from quadrature or expectation propagation, which both see every factor."""
    if marginal.normal or not outcome.peak.status.converged:
        return outcome
    layout, peak = marginal.layout, outcome.peak
    nodes = _NODES.get(layout.width)
    moderate = largest(peak.point[marginal.spread]) < SUSPECT_SD
    if nodes and moderate and rules.quadrature_cost(layout, nodes) <= 10 * AFFORDABLE:
        score = marginal.evaluate(rules.quadrature(layout, nodes, adaptive=True), peak.point)[1]
        departure = measure_departure(marginal, peak, score)
    else:
        departure = _by_propagation(marginal, peak)
    return _warned(marginal, outcome, departure, "Laplace's approximation")


def _by_propagation(marginal: Marginal, peak: Peak) -> Departure:
    """Uncorrected, it errs in Laplace's direction, so a close call needs its corrections too."""
    from .propagation.cells import Cells
    from .propagation.corrections import corrected_terms, list_corrections
    from .propagation.fixed_point import Propagation
    from .propagation.maximum import plain_likelihood

    plain = Propagation(Cells(marginal))
    rough = plain_likelihood(plain, _ROUGH_SCORE)
    score = marginal.evaluate(Rule(engine=rough), peak.point)[1]
    departure = measure_departure(marginal, peak, score)
    if not _CLOSE_CALL < departure.size.max() <= _NOTICEABLE:
        return departure
    corrected = replace(rough, terms=corrected_terms(plain, list_corrections(plain, peak.point)))
    score = marginal.evaluate(Rule(engine=corrected), peak.point)[1]
    return measure_departure(marginal, peak, score) if np.isfinite(score).all() else departure


def check_importance_sampling(marginal: Marginal, outcome: Outcome, seed: int) -> Outcome:
    """Against the exact score. If that disagrees, the search starts again from a safer point.

    The sampler starts from Laplace's estimate and uses it as a control variate, so it may stay on a
    false peak of that approximation, where its own simulation error looks small.
    """
    if marginal.normal:
        return outcome
    from .propagation.cells import Cells
    from .propagation.confirmation import sample_departure
    from .propagation.fixed_point import Propagation
    from .propagation.maximum import first_guess

    plain = Propagation(Cells(marginal))
    rng = np.random.default_rng([seed, 1])

    def checked(found: Outcome) -> tuple[float, Outcome]:
        if not found.peak.status.converged:
            return np.inf, found
        departure = sample_departure(plain, found.peak, 0 * found.peak.point, rng, _NOTICEABLE)
        warned = _warned(marginal, found, departure, "Importance sampling")
        if warned is found:
            return 0.0, found
        return 1e9 if departure is None else departure.size.max(), warned

    distance, first = checked(outcome)
    if not distance or not (near := first_guess(plain)).converged:
        return first
    again = importance_sampling(marginal, outcome.rule, near)
    if np.allclose(np.abs(again.peak.point), np.abs(outcome.peak.point), atol=0.01):
        return first
    other_distance, other = checked(again)
    return other if other_distance < distance else first


def _warned(
    marginal: Marginal, outcome: Outcome, departure: Departure | None, route: str
) -> Outcome:
    if departure is None or not np.isfinite(departure.size).all():
        caution = f"{route} could not be checked here, and its estimates may be far off. {_ADVICE}"
    elif departure.exceeds(_NOTICEABLE, _SIGNIFICANT):
        caution = (
            f"{route} is likely to be off here, by {departure.size.max():.1f} standard errors or "
            f"more in '{marginal.names[departure.size.argmax()]}'. {_ADVICE}"
        )
    else:
        return outcome
    return outcome._replace(cautions=(*outcome.cautions, caution))
