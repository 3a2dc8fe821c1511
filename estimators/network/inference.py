"""Standard errors, effects and the report, once an EM iteration has settled.

Whichever E-step led there, all of this rests on expectation propagation at the estimates.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Floats, Ints
from ..covariance import sandwich
from ..errors import counted
from ..estimate import Covariance, Estimate
from ..mixed.effects import TermModes
from ..mixed.parameters import Parameters
from ..mixed.reporting import MixedFit, report
from ..mixed.search import Peak, invert_where_known, judge
from ..mixed.simulation_error import SimulationError, doubts, label_errors
from ..mixed.two_level import independent_sets
from ..mixed.variances import MOST_LISTED
from ..mixed.working import working_model
from ..numerics.quasi_newton import FLAT
from . import path
from .cells import Portfolio
from .em import Fitted, State
from .expectations import PRECISE, Propagation, sampling_correction
from .louis import Curvature, Moves, louis
from .maximization import MStep, Penalized
from .shortfall import shortfall
from .sites import Posterior, log_likelihoods

if TYPE_CHECKING:
    from .methods import CorrelatedProbit

_CHAINS = 8
_NOTICEABLE = 0.2  # standard errors
_TOO_FEW = (
    "For variances this large, each effect rests on too few rows or events to be nearly normal"
)
_SKEWED = {
    "ep": f"{_TOO_FEW}. The variances are too small, by a fifth of a standard error or more. "
    "Compare method 'mcem', or the default if there are few effects.",
    "mcem": f"{_TOO_FEW}. The estimates stand, but their standard errors and the log-likelihood "
    "may be too small.",
}
_MOST_GROWTH = 2.0
_INFLATED = (
    "The variances are more than twice those of the fit without links, and the coefficients grow "
    "with them. So many links fit the noise in these groups; use a larger penalty."
)
_BIASED = {
    "mean-field": "The mean field understates variances, and slopes with them, where an effect "
    "rests on few rows. Method 'ep' does not.",
    "group-mean": "Group means overstate variances where an effect rests on few rows or rare "
    "events. Method 'ep' does not.",
}


def conclude(
    model: Parameters,
    own_columns: int,
    options: "CorrelatedProbit",
    portfolio: Portfolio,
    fitted: Fitted,
    renew: MStep,
    walk: path.Walk | None,
) -> Estimate:
    assert fitted.last is not None
    cells, coefficients, variances = portfolio.cells, fitted.state.coefficients, model.variances
    snapped = renew.snap(fitted.state.covariance, fitted.last.expected, cells.regions)
    point = np.append(coefficients, variances.from_covariance(snapped))
    state, propagation = (
        State(coefficients, variances.root(point[model.spread])),
        Propagation(portfolio),
    )
    found = propagation.posterior(coefficients, state.covariance, PRECISE)
    llfs = log_likelihoods(cells, portfolio.predictor(coefficients), state.covariance, found)
    llf = float(portfolio.groups.total(llfs))

    crowded = len(variances.entries) > len(snapped) > MOST_LISTED
    moves, combine, directions = _moves(model, state.root, crowded or walk is not None)
    curvature = louis(portfolio, found, state.root, moves)
    inverse, flat, source = _invert(
        curvature, combine, getattr(options, "moments", "") != "group-mean"
    )
    held = "; correlations taken as known" * (directions is not None)
    covariance = Covariance(inverse, f"model-based ({source}{held})")
    if options.robust:
        scores = (curvature.scores - portfolio.groups.mean(curvature.scores)) @ combine
        grouping = independent_sets(model, portfolio.groups)
        covariance = sandwich(inverse, scores, grouping, working_model(model, point))
    flat = flat if directions is None else directions @ flat
    verdict = judge(model, point, not state.root.diagonal().all(), inverse, flat)
    peak = Peak(point, llf, inverse, *verdict, fitted.iterations)

    notes, stops, simulation = (_BIASED.get(getattr(options, "moments", ""), ""),), None, None
    cautions: tuple[str, ...] = ()
    if isinstance(renew, Penalized) and walk is not None:
        stops = _with_final(walk, path.describe(fitted._replace(state=state), renew, propagation))
        kept = f"Penalty: {renew.penalty:.4g}, which leaves {counted(stops[0].edges, 'link')}."
        notes = (f"{kept}{walk.note} {notes[0]}".strip(),)
        cautions += walk.cautions
        cautions += (_INFLATED,) * bool(np.trace(snapped) > _MOST_GROWTH * walk.unlinked_variance)
    missing_llf = 0.0
    if peak.status.converged and options.name != "em":
        missing_llf, missing_score = shortfall(propagation, state, moves)
        move = inverse @ combine.T @ missing_score
        jacobian = np.nan_to_num(model.jacobian(point, directions))
        errors = np.sqrt(np.abs(((jacobian @ inverse) * jacobian).sum(axis=1)))
        if (np.abs(jacobian @ move) > _NOTICEABLE * errors + 1e-9).any():
            cautions += (_SKEWED[options.name],)
    if (sweeps := getattr(options, "draws", 0)) and peak.status.converged:
        noise = (
            combine.T @ _score_noise(propagation, state, moves, sweeps, options.seed or 0) @ combine
        )
        error = SimulationError(inverse @ noise @ inverse, np.full(len(inverse), np.nan), 0.0)
        cautions += doubts(error, peak, 0)
        simulation = label_errors(error, model.jacobian(point, directions))
    effects = partial(_effects, model, portfolio.groups.source[portfolio.groups.edges[:-1]], found)
    sampler = partial(_sampler, model, state.root)
    fit = MixedFit(model, point, covariance, directions, effects, sampler, path=stops)
    estimate = report(model, own_columns, peak, covariance, notes, cautions, directions)
    estimate = replace(estimate, llf_error=abs(missing_llf), llf_error_is_bias=True)
    return replace(estimate, method=options.name, simulation=simulation, details=fit)


def _invert(curvature: Curvature, combine: Floats, near_top: bool) -> tuple[Floats, Floats, str]:
    """Away from the likelihood's top, the observed information can be negative, or all but zero."""
    observed = combine.T @ curvature.observed @ combine
    if near_top and np.linalg.eigvalsh(observed)[0] > -10 * FLAT:
        return *invert_where_known(observed), "observed information, by Louis's identity"
    return *invert_where_known(combine.T @ curvature.expected @ combine), "expected information"


def _with_final(walk: path.Walk, final: path.Stop) -> list[path.Stop]:
    """The final fit, and then the others on the path."""
    own = [stop.scores for stop in walk.stops if stop.penalty == final.penalty] or [()]
    others = [stop for stop in walk.stops if stop.penalty != final.penalty]
    return [final._replace(scores=own[0]), *others]


def _moves(
    model: Parameters, root: Floats, scales_only: bool
) -> tuple[Moves, Floats, Floats | None]:
    """The root's moves, how they combine into parameters, and those as working directions."""
    column, slot, parameter = model.variances.entries.T
    effects, coefficients = np.eye(len(root)), np.eye(model.spread.start)
    if not scales_only:
        combine = np.eye(parameter.max() + 1)[parameter]
        return Moves(column, effects[slot]), block_diag(coefficients, combine), None
    lengths = np.linalg.norm(root, axis=1)
    unit = root / np.where(lengths > 0, lengths, 1.0)[:, None]
    directions = np.zeros((len(parameter), len(root)))
    directions[parameter, column] = unit[column, slot]
    moves = Moves(np.arange(len(root)), unit)
    return moves, block_diag(coefficients, effects), block_diag(coefficients, directions)


def _score_noise(
    propagation: Propagation, state: State, moves: Moves, sweeps: int, seed: int
) -> Floats:
    """The covariance of Gibbs' score over seeds, from several short chains."""
    rng, short, scores = np.random.default_rng([seed, 2]), -(-sweeps // _CHAINS), []
    for _ in range(_CHAINS):
        score, excess = sampling_correction(
            propagation, state.coefficients, state.covariance, short, rng
        )
        in_moves = ((excess @ state.root)[moves.row] * moves.vector).sum(axis=1)
        scores.append(np.append(score, propagation.groups.total_weight * in_moves))
    return np.asarray(np.atleast_2d(np.cov(scores, rowvar=False)) * short / sweeps)


def _effects(model: Parameters, first_row: Ints, found: Posterior) -> list[TermModes]:
    """Posterior means and standard deviations."""
    basis = model.variances.terms[0].basis
    variance = ((basis @ found.covariance) * basis).sum(axis=2)
    return [TermModes(first_row, found.mean @ basis.T, np.sqrt(np.maximum(variance, 0.0)))]


def _sampler(model: Parameters, root: Floats) -> "partial[Floats]":
    assert model.panel.groups is not None
    region = np.unique(model.panel.groups[:, 0], return_inverse=True)[1]
    return partial(_draw_effects, region, model.variances.design @ root)


def _draw_effects(region: Ints, loading: Floats, rng: np.random.Generator) -> Floats:
    standard = rng.standard_normal((region.max() + 1, loading.shape[1]))
    return np.asarray((loading * standard[region]).sum(axis=1))
