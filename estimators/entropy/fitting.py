"""Algorithm 2's loop, and what is made of where it stops."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Floats, Ints
from ..errors import InputError, counted
from ..estimate import Covariance
from ..mixed import rules
from ..mixed.average import average_information
from ..mixed.marginal import Marginal
from ..mixed.search import Peak, settle
from ..mixed.simulation_error import doubts, simulation_errors
from ..mixed.strategies import Outcome, reference_rule
from ..numerics.likelihood import invert
from ..numerics.quasi_newton import FLAT, Climb, information_at, make_positive
from ..status import Status
from .objectives import Objective, marginal_likelihood
from .one_draw import one_draw
from .proposal import Proposal
from .stopping import geweke_pvalue

if TYPE_CHECKING:
    from .methods import CrossEntropy

_ITERATIONS = {"published": 1000, "marginal": 100}
_ROUNDS = 3
# How far the elite's log-likelihoods may differ when Geweke's test is believed, or not needed.
_NARROW, _COLLAPSED = 1e-3, 1e-6
_AT_THE_TOP = 0.05  # in log-likelihood

_PUBLISHED = (
    "The published objective is not maximum likelihood: it ranks candidates by one draw of the "
    "effects, and its variances hardly depend on the data, so their standard errors leave out a "
    "large bias. Leave 'objective' out to estimate them."
)


class Search(NamedTuple):
    proposal: Proposal
    stopped: bool
    iterations: int


def cross_entropy(marginal: Marginal, options: "CrossEntropy") -> Outcome:
    seed = options.seed or 0
    rng = np.random.default_rng([seed, 1])  # apart from the stream of the integrals
    if options.objective == "published":
        note = _bound_note(marginal, options.max_correlation)
        first = Proposal.first(marginal, options.max_correlation)
        return _as_published(marginal, _search(one_draw(marginal, rng), first, options, rng), note)
    draws = options.draws or (32 if marginal.layout.block_sizes.max() <= 2 else 128)
    rule = rules.importance_sampler(marginal.layout, draws, None, True, True, None, seed)
    peak, short = _maximize(marginal, rule, options, rng)
    note = f"Integration: tilted importance sampling with {counted(draws, 'draw')} for each block."
    if not peak.status.converged:
        return Outcome("ce", rule, peak, note)
    error = simulation_errors(marginal, rule, peak)
    cautions = doubts(error, peak, draws // 2)
    if short > _AT_THE_TOP:
        cautions += (
            f"The candidates gathered {short:.2g} below the top of the log-likelihood, and "
            "Newton's method went the rest of the way. More 'candidates' would get closer.",
        )
    note += f" The candidates came within {abs(short):.1e} of the top."
    return Outcome("ce", rule, peak, note, cautions, error)


def _search(
    objective: Objective, proposal: Proposal, options: "CrossEntropy", rng: np.random.Generator
) -> Search:
    noisy = options.objective == "published"
    count = options.candidates or (1000 if noisy else max(200, 25 * len(proposal.location)))
    kept = int(count * (options.rarity or (0.04 if noisy else 0.1)) + 1e-9)
    if not 1 <= kept < count:
        raise InputError(f"That 'rarity' keeps {kept} of {counted(count, 'candidate')}.")
    thresholds: list[float] = []
    for t in range(1, _ITERATIONS[options.objective] + 1):
        candidates = proposal.draw(count, rng)
        values = objective(*proposal.parameters(candidates))
        values[~np.isfinite(values)] = -np.inf  # an overflow, or no mode
        elite = _best(values, kept)
        thresholds.append(values[elite[-1]])
        beta = options.beta * (1 - 1 / t) ** options.q  # (15)
        proposal = proposal.updated(candidates[elite], options.alpha, beta)
        still = geweke_pvalue(thresholds, options.window, options.window_growth) > options.pvalue
        # Without noise the thresholds only rise, and the test has little power against that.
        if still if noisy else (_width(values) < (_NARROW if still else _COLLAPSED)):
            return Search(proposal, True, t)
    return Search(proposal, False, t)


def _best(values: Floats, count: int) -> Ints:
    """The places of the highest values, from the top. Of equals, the earlier comes first."""
    near = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return near[np.argsort(-values[near], kind="stable")[:count]]


def _width(values: Floats) -> float:
    typical = np.median(values)
    return float(values.max() - typical if typical > -np.inf else np.inf)


def _maximize(
    marginal: Marginal, rule: rules.Rule, options: "CrossEntropy", rng: np.random.Generator
) -> tuple[Peak, float]:
    """The top, and by how much the candidates fell short of it.

    The usual finish adds the last digits, and reaches the boundaries that a proposal only nears. If
    it gains much, the proposal has collapsed too soon, and is opened again.
    """
    objective, proposal = marginal_likelihood(marginal, rule), Proposal.first(marginal)
    iterations = 0
    for _ in range(_ROUNDS):
        found = _search(objective, proposal, options, rng)
        point, iterations = found.proposal.mean(), iterations + found.iterations
        llf = marginal.evaluate(rule, point, gradient=False)[0]
        metric = make_positive(information_at(lambda at: marginal.evaluate(rule, at), point))
        peak = settle(marginal, rule, Climb(point, llf, metric, True, 0))
        if not peak.llf - llf > _AT_THE_TOP:
            break
        proposal = found.proposal.reopened(invert(metric))
    return peak._replace(iterations=iterations), peak.llf - llf


def _bound_note(marginal: Marginal, bound: float) -> str:
    if bound == 1:
        return ""
    if not marginal.variances.correlated_pairs().any():
        raise InputError("'max_correlation' has nothing to bound: no effects are correlated.")
    return (
        f"Correlations were kept within {bound:g} of zero, with the intercept's effect taken at "
        "the regressors' means. Those shown take it at zero, and may be larger."
    )


def _as_published(marginal: Marginal, found: Search, note: str) -> Outcome:
    """The search's own point, with errors from the marginal likelihood there."""
    rule = reference_rule(marginal)
    point = found.proposal.mean()
    if not found.stopped:
        message = f"Geweke's test did not pass in {found.iterations:,} iterations."
        failure = Peak.failure(point, Status.MAX_ITERATIONS, message, found.iterations)
        return Outcome("ce", rule, failure, "", (_PUBLISHED,))
    covariance = _published_covariance(marginal, rule, point)
    llf = marginal.evaluate(rule, point, gradient=False)[0]
    peak = Peak(point, llf, covariance.matrix, Status.CONVERGED, "", found.iterations)
    return Outcome("ce", rule, peak, note, (_PUBLISHED,), None, covariance)


def _published_covariance(marginal: Marginal, rule: rules.Rule, point: Floats) -> Covariance:
    """The errors of Table 2, for the coefficients and the variances.

    The variances found hardly depend on the data, so the coefficients' errors take them as known.
    They may also lie far from the likelihood's top, where the observed information is not positive.
    """
    size = marginal.spread.start
    information = information_at(lambda at: marginal.evaluate(rule, at), point)
    coefficients = invert(information[:size, :size])
    source = "observed"
    if not np.linalg.eigvalsh(information)[0] > FLAT:
        information = average_information(marginal, point)
        source = "average"
    return Covariance(
        block_diag(coefficients, invert(information)[size:, size:]),
        f"model-based (coefficients given the variances; variances by the {source} information)",
    )
