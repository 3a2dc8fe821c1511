"""The maximum of the filter's likelihood, confirmed on a finer grid."""

import numpy as np

from ...families import POISSON
from ...numerics.quasi_newton import Climb, make_positive
from ...status import Status
from ..marginal import Marginal
from ..rules import Rule
from ..search import Peak, judge, settle
from ..strategies import Outcome
from .engine import GridFilter, has_filter
from .exploration import Exploration

_FINENESS = (1.0, 1.4, 2.0, 2.8)
_SETTLED = 0.01**2  # the squared move of the estimates, in standard errors, between two grids
_SETTLED_LLF = 0.01
_NOTE = "Integration: a filter on a grid."
_RUNAWAY = (
    "A variance runs to infinity and takes the coefficients with it, since so few binary outcomes "
    "to a state cannot tell the states from the link's own error. Only the coefficients' ratios "
    "are identified. Use a random intercept instead, or longer periods that hold more rows."
)
_RUNAWAY_WALK = (
    "A variance runs to infinity and takes the coefficients with it: the diffuse start of each "
    "random walk favours a large scale, and so few binary outcomes do not hold it back. Use "
    "ar1() instead, or longer series."
)
_UNCONFIRMED = (
    "The estimates still moved between the two finest grids of the filter, so they may be off by "
    "more than their last digits. Compare method 'glis'."
)


def filtered(marginal: Marginal) -> Outcome | None:
    """None if the model has no filter.

    The search does not start from Laplace's estimate, which has false peaks for binary outcomes.
    """
    if not has_filter(marginal):
        return None
    rule = Rule(engine=GridFilter(marginal, _FINENESS[0]))
    near = Exploration(marginal, rule).highest()
    if (runaway := _runaway(marginal, near)) is not None:
        return Outcome("auto", rule, runaway, _NOTE)
    peak = settle(marginal, rule, near)
    for fineness in _FINENESS[1:]:
        if not peak.status.converged:
            return Outcome("auto", rule, peak, _NOTE)
        finer = Rule(engine=GridFilter(marginal, fineness))
        llf, gradient = marginal.evaluate(rule, peak.point)
        finer_llf, finer_gradient = marginal.evaluate(finer, peak.point)
        change = finer_gradient - gradient
        error = abs(finer_llf - llf)
        if change @ peak.inverse_information @ change < _SETTLED and error < _SETTLED_LLF:
            return Outcome("auto", rule, peak, _NOTE, llf_error=error)
        rule = finer
        metric = make_positive(peak.information)
        peak = settle(marginal, rule, Climb(peak.point, peak.llf, metric, True, peak.iterations))
    return Outcome("auto", rule, peak, _NOTE, (_UNCONFIRMED,), llf_error=error)


def _runaway(marginal: Marginal, found: Climb) -> Peak | None:
    """The failure of a search that ended at the largest standard deviation that it may try."""
    size = len(found.point)
    status, message = judge(marginal, found.point, False, np.eye(size), np.empty((size, 0)))
    if status != Status.SEPARATION:
        return None
    if marginal.family < POISSON:
        message = _RUNAWAY_WALK if marginal.variances.persistence is None else _RUNAWAY
    return Peak.failure(found.point, status, message, found.iterations)._replace(llf=found.llf)
