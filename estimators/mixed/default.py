"""The default method's choice among the ways to integrate."""

import numpy as np

from ..data.panel import Panel
from ..estimate import Estimate
from ..families import POISSON
from ..status import Status
from . import rules
from .marginal import Marginal
from .redundancy import flag_redundancy
from .strategies import (
    AFFORDABLE,
    Outcome,
    climb_ladder,
    laplace,
    refined_quadrature,
    settle_on_rung,
)
from .two_level import MOST_ROWS
from .variances import MOST_LISTED

_FEWEST_NODES = 11
_NESTED_BUDGET = 6e6
"""Beyond so many evaluations of a row, expectation propagation is quicker for nested groups."""
_MANY_EFFECTS = 3
_MOST_EFFECTS = 12  # correlated ones, beyond which the general route takes too long
_SHORT_WALK = 6.0  # outcomes in a series, over the number of series
_SHORT_WALKS = (
    "These binary series are short beside their number, so the diffuse starts of their random "
    "walks bias the estimates away from zero, as fixed effects would. Use ar1() instead."
)


def most_accurate(marginal: Marginal, seed: int) -> Outcome:
    outcome = _first_confirmed(marginal, seed)
    if not marginal.normal:
        outcome = outcome._replace(peak=flag_redundancy(marginal, outcome.peak))
    if outcome.peak.status.converged and _has_short_binary_walks(marginal):
        return outcome._replace(cautions=(*outcome.cautions, _SHORT_WALKS))
    return outcome


def _has_short_binary_walks(marginal: Marginal) -> bool:
    """Each diffuse start is a parameter of its own, and brings the bias of a fixed effect."""
    starts = [factor for factor in marginal.layout.factors if factor.kind == "start"]
    if not starts or marginal.family >= POISSON:
        return False
    panel, series = marginal.panel, len(starts[0].effects)
    outcomes = panel.frequencies() * (1.0 if panel.trials is None else panel.trials)
    return bool(series > 1 and outcomes.sum() / series < _SHORT_WALK * series)


def _first_confirmed(marginal: Marginal, seed: int) -> Outcome:
    """An exact route if there is one that can confirm its result, else expectation propagation.

    Each route's kernels are imported only when it is taken.
    """
    if marginal.normal:
        return laplace(marginal)
    exact = _exact_route(marginal)
    if exact is not None and _is_settled(exact):
        return exact
    from .propagation.confirmation import propagated

    general = propagated(marginal, seed)
    if general.peak.status.converged and not general.cautions:
        return general
    hopeful = exact is None and not _is_settled(general)
    if hopeful and rules.quadrature_cost(marginal.layout, _FEWEST_NODES) <= AFFORDABLE:
        exact = refined_quadrature(marginal, adaptive=True)
    return general if exact is None or not exact.peak.status.converged else exact


def _exact_route(marginal: Marginal) -> Outcome | None:
    layout = marginal.layout
    if layout.hierarchy() is None:
        from .filtering.maximum import filtered

        return filtered(marginal)
    budget = AFFORDABLE if layout.one_grouping else _NESTED_BUDGET
    if rules.quadrature_cost(layout, _FEWEST_NODES) > budget:
        return None
    rung = climb_ladder(marginal, True, budget, lenient=layout.width > 1)
    return settle_on_rung(marginal, rung, adaptive=True) if rung.settled else None


def _is_settled(outcome: Outcome) -> bool:
    """Whether another route could do no better: this one found the peak, or that there is none."""
    return outcome.peak.status is not Status.MAX_ITERATIONS and not outcome.cautions


def suits_correlated_probit(panel: Panel) -> bool:
    """Whether a probit has one term, with more correlated effects than quadrature can afford.

    Method 'ep' can judge its own bias only where rows share their loadings, as in sectors.
    """
    assert panel.groups is not None and panel.random is not None
    effects, weights = len(panel.terms[0].names), panel.frequencies()
    if len(panel.terms) > 1 or panel.terms[0].kind != "correlated" or effects < _MANY_EFFECTS:
        return False
    if effects <= _MOST_EFFECTS and not np.isin(panel.random, (0.0, 1.0)).all():
        return False
    outcomes = weights.sum() if panel.trials is None else weights @ panel.trials
    return bool(
        len(weights) * float(_FEWEST_NODES) ** min(effects, MOST_LISTED) > AFFORDABLE
        and (effects < len(np.unique(panel.groups[:, 0])) or effects > MOST_LISTED)
        and (weights == np.round(weights)).all()
        and outcomes <= MOST_ROWS
    )


def settles_correlated_probit(panel: Panel, estimate: Estimate) -> bool:
    """Whether method 'ep' has no doubt of its fit, or the effects are too many to do better."""
    return not estimate.cautions or len(panel.terms[0].names) > _MOST_EFFECTS
