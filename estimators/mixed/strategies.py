"""How each method gets from a marginal likelihood to its maximum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, largest
from ..data.panel import Panel
from ..data.random_terms import SERIES
from ..errors import counted
from ..estimate import Covariance
from ..families import POISSON
from ..numerics.quasi_newton import Climb
from . import rules
from .marginal import Marginal
from .rules import Rule
from .search import ROUGH, Peak, ascend, settle
from .simulation_error import SimulationError, doubts, simulation_errors
from .two_level import MOST_ROWS
from .variances import MOST_LISTED

_NODE_LADDER = (3, 5, 7, 11, 15, 21, 31, 45, 65, 95, 141, 201)
_AFFORDABLE = 1e8  # evaluations of a row's density in one likelihood, when we choose the rule
_SETTLED = 1e-5  # the squared move of the estimates, in standard errors, between two rungs
_LARGEST_SAMPLED_BLOCK = 1000
_NOTICEABLE = 1.0  # a squared move in standard errors
_FIRST_GUESS = 0.1  # the tolerance of a start that another rule will move further than that
_SUSPECT_SD = 3.0
_STRETCHES = 4
_ROUGH_GROUPS = 0.2  # the mean error of a group's log-likelihood
_MANY_EFFECTS = 3
DEFAULT_DRAWS = 1000

_MISSED = (
    "Too few draws fall where the groups' likelihoods are high, so the estimates and their errors "
    "are off. Use more draws, or method 'glis'."
)
_APPROXIMATE = (
    "The model is too large for an exact method to be chosen, and Laplace's approximation may be "
    "off by more than a standard error here. Compare method 'glis', or 'agq' with the smaller "
    "groupings as fixed factors."
)


class Outcome(NamedTuple):
    method: str
    rule: Rule
    peak: Peak
    note: str
    cautions: tuple[str, ...] = ()
    simulation: SimulationError | None = None
    covariance: Covariance | None = None
    """The method's own, if the estimate is not the top of the likelihood under ``rule``."""
    directions: Floats | None = None  # that it belongs to, if not all the working parameters
    llf_error: float = 0.0  # how far the peak's llf is likely to be from the exact integral


def laplace(marginal: Marginal) -> Outcome:
    note = "Integration: " + ("exact." if marginal.normal else "Laplace's approximation.")
    return Outcome("laplace", rule := Rule(), settle(marginal, rule, None), note)


def quadrature(marginal: Marginal, nodes: int | None, adaptive: bool) -> Outcome:
    cautions: tuple[str, ...] = ()
    if nodes is None:
        nodes, near, cautions = _enough_nodes(marginal, adaptive)
        rule, how = rules.quadrature(marginal.layout, nodes, adaptive), ", chosen by refining"
    else:  # a grid that is too large is refused before any search
        rule, how = rules.quadrature(marginal.layout, nodes, adaptive), ""
        near = _start_for_quadrature(marginal, adaptive)
    kind = "adaptive quadrature" if adaptive else "quadrature"
    note = f"Integration: {kind} with {counted(nodes, 'node')} for each effect{how}."
    return Outcome("agq" if adaptive else "ghq", rule, settle(marginal, rule, near), note, cautions)


def _laplace_start(marginal: Marginal, tolerance: float = ROUGH) -> Climb | None:
    found = ascend(marginal, Rule(), tolerance=tolerance)
    return found if found.converged else None


def _start_for_quadrature(marginal: Marginal, adaptive: bool) -> Climb | None:
    """For binary outcomes Laplace's approximation has false peaks at large variances.

    A few nodes inherit some of them, so a search that began there might stay there.
    """
    near = _laplace_start(marginal, _FIRST_GUESS)
    if near and adaptive and marginal.family < POISSON:
        return near if largest(near.point[marginal.spread]) < _SUSPECT_SD else None
    return near


def _enough_nodes(marginal: Marginal, adaptive: bool) -> tuple[int, Climb | None, tuple[str, ...]]:
    """Climb the ladder until the next rung no longer moves the estimates."""
    layout = marginal.layout
    ladder = [n for n in _NODE_LADDER if rules.quadrature_cost(layout, n) <= _AFFORDABLE] or [3]
    ladder = ladder[2:] if len(ladder) > 5 else ladder
    rule = rules.quadrature(layout, ladder[0], adaptive)
    near = ascend(marginal, rule, _start_for_quadrature(marginal, adaptive), ROUGH)
    for nodes in ladder[1:]:
        rule = rules.quadrature(layout, nodes, adaptive)
        llf, gradient = marginal.evaluate(rule, near.point)
        moved = gradient @ np.linalg.solve(near.metric, gradient)
        if near.converged and moved < _SETTLED and abs(llf - near.llf) < 0.01:
            return nodes, near, ()
        near = ascend(marginal, rule, near if near.converged else None, ROUGH)
    caution = (
        f"The estimates had not settled at {ladder[-1]} nodes, the most chosen automatically "
        f"here. Compare them with method '{'glis' if adaptive else 'agq'}', or give 'nodes'."
    )
    return ladder[-1], near if near.converged else None, (caution,)


def importance_sampling(marginal: Marginal, rule: Rule) -> Outcome:
    near = _laplace_start(marginal)
    peak = settle(marginal, rule, near)
    assert rule.points is not None
    draws = rule.points.log_weight.shape[1]
    note = (
        "Integration: tilted importance sampling with "
        f"{counted(draws, 'draw')} for each of {counted(marginal.layout.blocks, 'block')}."
    )
    if not peak.status.converged:
        return Outcome("glis", rule, peak, note)
    error = simulation_errors(marginal, rule, peak)
    return Outcome("glis", rule, peak, note, doubts(error, peak, len(rule.points.values)), error)


def simulated_likelihood(marginal: Marginal, draws: int, sobol: bool, seed: int) -> Outcome:
    rule = rules.prior_sampler(marginal.layout, draws, sobol, seed)
    near = _laplace_start(marginal)
    peak = settle(marginal, rule, near)
    kind = "scrambled Sobol point" if sobol else "pseudo-random draw"
    note = f"Integration: {counted(draws, kind)} from the effects' distribution for each group."
    if not peak.status.converged:
        return Outcome("sml", rule, peak, note)
    # Sobol points balance one another, so only long stretches of them show their precision.
    error = simulation_errors(marginal, rule, peak, _STRETCHES)
    error = error._replace(tau=error.tau * np.nan)
    cautions = doubts(error, peak, draws) + (_MISSED,) * _misses(marginal, rule, peak)
    return Outcome("sml", rule, peak, note, cautions, error)


def _misses(marginal: Marginal, rule: Rule, peak: Peak) -> bool:
    """The log of an average is biased, and rough, in ways that its own spread does not show."""
    exact = marginal.by_block(reference_rule(marginal), peak.point)
    errors = marginal.by_block(rule, peak.point, gradient=False).log_scale - exact.log_scale
    gradient = marginal.weigh(exact.gradient).sum(axis=0)
    moved = gradient @ peak.inverse_information @ gradient / len(gradient)
    return bool(moved > _NOTICEABLE / 4 or np.abs(errors).mean() > _ROUGH_GROUPS)


def reference_rule(marginal: Marginal) -> Rule:
    """An accurate rule that is cheap for a single evaluation of the likelihood."""
    layout = marginal.layout
    for nodes, budget in ((11, _AFFORDABLE / 50), (7, _AFFORDABLE / 10), (5, _AFFORDABLE)):
        if rules.quadrature_cost(layout, nodes) <= budget:
            return rules.quadrature(layout, nodes, adaptive=True)
    draws = min(DEFAULT_DRAWS, int(_AFFORDABLE / len(layout.order)) + 2)
    return rules.importance_sampler(layout, draws, None, False, True, None, 0)


def suits_propagation(panel: Panel) -> bool:
    """Whether a probit has one term, with more correlated effects than quadrature can afford."""
    assert panel.groups is not None
    effects, weights = len(panel.terms[0].names), panel.frequencies()
    if len(panel.terms) > 1 or panel.terms[0].kind != "correlated" or effects < _MANY_EFFECTS:
        return False
    outcomes = weights.sum() if panel.trials is None else weights @ panel.trials
    return bool(
        len(weights) * 11.0 ** min(effects, MOST_LISTED) > _AFFORDABLE
        and (effects < len(np.unique(panel.groups[:, 0])) or effects > MOST_LISTED)
        and (weights == np.round(weights)).all()
        and outcomes <= MOST_ROWS
    )


def most_accurate(marginal: Marginal, seed: int) -> Outcome:
    """Quadrature if the groups nest, else importance sampling, as far as either is affordable."""
    from .filtering.maximum import filtered

    if (exact := filtered(marginal)) is not None:
        return exact
    layout = marginal.layout
    sampled = DEFAULT_DRAWS * len(layout.order) <= _AFFORDABLE / 20
    if marginal.normal:
        return laplace(marginal)
    if rules.quadrature_cost(layout, 11) <= _AFFORDABLE:
        return quadrature(marginal, None, adaptive=True)
    if sampled and layout.block_sizes.max() <= _LARGEST_SAMPLED_BLOCK:
        rule = rules.importance_sampler(layout, DEFAULT_DRAWS, None, True, True, None, seed)
        return importance_sampling(marginal, rule)
    if rules.quadrature_cost(layout, 5) <= _AFFORDABLE:
        return quadrature(marginal, None, adaptive=True)
    outcome = laplace(marginal)
    return outcome._replace(cautions=(_APPROXIMATE,)) if _laplace_is_doubtful(marginal) else outcome


def _laplace_is_doubtful(marginal: Marginal) -> bool:
    """Whether quadrature would move the estimates of the term with most levels, taken by itself."""
    panel = marginal.panel
    assert panel.groups is not None and panel.steps is not None and panel.random is not None
    j = int(np.argmax([len(factor.effects) for factor in marginal.layout.factors]))
    if panel.terms[j].kind in SERIES:
        return marginal.family < POISSON  # one binary outcome says little about its state
    alone = replace(
        panel,
        terms=panel.terms[j : j + 1],
        groups=panel.groups[:, [j]],
        steps=panel.steps[:, [j]],
        random=panel.random[:, marginal.variances.terms[j].slots],
    )
    part = Marginal(alone, marginal.fixed, shared_variance=False)
    nodes = [n for n in _NODE_LADDER[:3] if rules.quadrature_cost(part.layout, n) <= _AFFORDABLE]
    near = _laplace_start(part)
    if near is None or not nodes:
        return True
    _, gradient = part.evaluate(rules.quadrature(part.layout, nodes[-1], adaptive=True), near.point)
    return not gradient @ np.linalg.solve(near.metric, gradient) < _NOTICEABLE
