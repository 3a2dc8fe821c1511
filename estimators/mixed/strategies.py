"""How each method gets from a marginal likelihood to its maximum."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, largest
from ..errors import counted
from ..estimate import Covariance
from ..families import POISSON
from ..numerics.quasi_newton import Climb
from . import rules
from .marginal import Marginal
from .rules import SUSPECT_SD, Rule
from .search import ROUGH, Peak, ascend, settle
from .simulation_error import SimulationError, doubts, simulation_errors

_NODE_LADDER = (3, 5, 7, 11, 15, 21, 31, 45, 65, 95, 141, 201)
AFFORDABLE = 1e8  # evaluations of a row's density in one likelihood, when we choose the rule
# Between two rungs: the squared move of the estimates in standard errors, and the change in llf.
_SETTLED = (1e-5, 0.01)
_NEARLY_SETTLED = (0.02**2, 0.03)
_MANY_NODES = 21
_NOTICEABLE = 1.0  # a squared move in standard errors
_FIRST_GUESS = 0.1  # the tolerance of a start that another rule will move further than that
_STRETCHES = 4
_ROUGH_GROUPS = 0.2  # the mean error of a group's log-likelihood
DEFAULT_DRAWS = 1000

_MISSED = (
    "Too few draws fall where the groups' likelihoods are high, so the estimates and their errors "
    "are off. Use more draws, or method 'glis'."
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
    llf_error_is_bias: bool = False


class Rung(NamedTuple):
    """Where the search for enough quadrature nodes ended."""

    nodes: int
    near: Climb
    settled: bool
    llf_change: float  # from the rung before


def laplace(marginal: Marginal) -> Outcome:
    note = "Integration: " + ("exact." if marginal.normal else "Laplace's approximation.")
    return Outcome("laplace", rule := Rule(), settle(marginal, rule, None), note)


def quadrature(marginal: Marginal, nodes: int | None, adaptive: bool) -> Outcome:
    if nodes is None:
        return refined_quadrature(marginal, adaptive)
    # A grid that is too large is refused before any search.
    rule = rules.quadrature(marginal.layout, nodes, adaptive)
    peak = settle(marginal, rule, _start_for_quadrature(marginal, adaptive))
    return Outcome("agq" if adaptive else "ghq", rule, peak, f"{_describe_grid(nodes, adaptive)}.")


def refined_quadrature(marginal: Marginal, adaptive: bool) -> Outcome:
    found = climb_ladder(marginal, adaptive, AFFORDABLE)
    outcome = settle_on_rung(marginal, found, adaptive)
    if found.settled:
        return outcome
    caution = (
        f"The estimates had not settled at {found.nodes} nodes, the most chosen automatically "
        f"here. Compare them with method '{'glis' if adaptive else 'agq'}', or give 'nodes'."
    )
    return outcome._replace(cautions=(caution,))


def settle_on_rung(marginal: Marginal, rung: Rung, adaptive: bool) -> Outcome:
    rule = rules.quadrature(marginal.layout, rung.nodes, adaptive)
    peak = settle(marginal, rule, rung.near if rung.near.converged else None)
    note = f"{_describe_grid(rung.nodes, adaptive)}, chosen by refining."
    return Outcome("agq" if adaptive else "ghq", rule, peak, note, llf_error=rung.llf_change)


def _describe_grid(nodes: int, adaptive: bool) -> str:
    kind = "adaptive quadrature" if adaptive else "quadrature"
    return f"Integration: {kind} with {counted(nodes, 'node')} for each effect"


def _laplace_start(marginal: Marginal, tolerance: float = ROUGH) -> Climb | None:
    found = ascend(marginal, Rule(), tolerance=tolerance)
    return found if found.converged else None


def _start_for_quadrature(marginal: Marginal, adaptive: bool) -> Climb | None:
    """For binary outcomes Laplace's approximation has false peaks at large variances.

    A few nodes inherit some of them, so a search that began there might stay there.
    """
    near = _laplace_start(marginal, _FIRST_GUESS)
    if near and adaptive and marginal.family < POISSON:
        return near if largest(near.point[marginal.spread]) < SUSPECT_SD else None
    return near


def climb_ladder(marginal: Marginal, adaptive: bool, budget: float, lenient: bool = False) -> Rung:
    """Add nodes until the next rung no longer moves the estimates, or would exceed the budget.

    If ``lenient``, a larger move ends the climb once the grid is large or the budget is spent.
    """
    layout = marginal.layout
    ladder = [n for n in _NODE_LADDER if rules.quadrature_cost(layout, n) <= budget] or [3]
    ladder = ladder[2:] if len(ladder) > 5 else ladder
    rule = rules.quadrature(layout, ladder[0], adaptive)
    near = ascend(marginal, rule, _start_for_quadrature(marginal, adaptive), ROUGH)
    change = 0.0
    for nodes in ladder[1:]:
        rule = rules.quadrature(layout, nodes, adaptive)
        llf, gradient = marginal.evaluate(rule, near.point)
        moved = gradient @ np.linalg.solve(near.metric, gradient)
        change = abs(llf - near.llf)
        costly = lenient and (nodes >= _MANY_NODES or nodes == ladder[-1])
        most_move, most_change = _NEARLY_SETTLED if costly else _SETTLED
        if near.converged and moved < most_move and change < most_change:
            return Rung(nodes, near, True, change)
        if not (lenient and nodes == ladder[-1]):
            near = ascend(marginal, rule, near if near.converged else None, ROUGH)
    return Rung(ladder[-1], near, False, change)


def importance_sampling(marginal: Marginal, rule: Rule, near: Climb | None = None) -> Outcome:
    peak = settle(marginal, rule, near or _laplace_start(marginal))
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
    for nodes, budget in ((11, AFFORDABLE / 50), (7, AFFORDABLE / 10), (5, AFFORDABLE)):
        if rules.quadrature_cost(layout, nodes) <= budget:
            return rules.quadrature(layout, nodes, adaptive=True)
    draws = min(DEFAULT_DRAWS, int(AFFORDABLE / len(layout.order)) + 2)
    return rules.importance_sampler(layout, draws, None, False, True, None, 0)
