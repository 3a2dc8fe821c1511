"""From a panel to the estimate of a correlated probit."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..errors import InputError, counted, listing
from ..estimate import Estimate
from ..mixed.fixed_part import fit_fixed_part
from ..mixed.parameters import Parameters
from ..mixed.reporting import failed_start, report
from ..mixed.search import Peak
from ..status import Status
from . import criteria, path
from .cells import Portfolio, arrange
from .em import FINAL, Fitted, State, iterate, iterate_by_sampling
from .expectations import GroupMeans, MeanField, Propagation
from .inference import conclude
from .maximization import MStep, Penalized, Rescaling

if TYPE_CHECKING:
    from .methods import CorrelatedProbit

_E_STEPS = {"mean-field": MeanField, "group-mean": GroupMeans}
_FIRST_VARIANCE = 0.3  # of a row's effect
_PENALTY_TOO_SMALL = (
    "The fit without links converged, but at this penalty the variances do not settle: there are "
    "too few groups or rows for so many links. Use a larger one, or penalty='bic'."
)


def fit_probit(panel: Panel, own_columns: int, options: "CorrelatedProbit") -> Estimate:
    model = Parameters(panel, fit_fixed_part(panel, "probit", own_columns), options.shared_variance)
    portfolio, effects = arrange(model), model.variances.design.shape[1]
    correlated, regions = bool((model.variances.table() >= 0).all()), portfolio.cells.regions
    if correlated and options.penalty is None and effects >= regions:
        raise InputError(
            f"{counted(regions, 'level')} of '{panel.terms[0].group}' cannot determine the "
            f"covariances of {effects} effects. Use method '{options.name}' with penalty='bic'."
        )
    if options.penalty is not None and effects == 1:
        raise InputError("The option 'penalty' needs two or more correlated effects.")
    if failure := failed_start(model):
        return report(model, own_columns, failure, None, method=options.name)

    start = State(model.fixed.start, _first_root(model, options.penalty is not None))
    solve, walk = _solver(options, portfolio), None
    renew: MStep = Rescaling(model)
    if options.penalty is not None:
        renew = Penalized(model, options.standardize)
        start, walk = _choose_penalty(options, model, portfolio, solve, renew, start)
    fitted = solve(renew, start, FINAL)
    if fitted.last is None:
        failure = _failure(model, fitted, renew)
        if walk is not None and np.isfinite(walk.unlinked_variance):
            failure = failure._replace(message=_PENALTY_TOO_SMALL)
        return report(model, own_columns, failure, None, method=options.name)
    return conclude(model, own_columns, options, portfolio, fitted, renew, walk)


def _first_root(model: Parameters, in_users_units: bool) -> Floats:
    """Independent effects, which a path of penalties needs to be so for the user's own loadings."""
    assert model.panel.random is not None
    basis = model.variances.terms[0].basis
    root = np.sqrt(_FIRST_VARIANCE / (model.variances.design**2).sum(axis=1).mean()) * np.eye(
        len(basis)
    )
    if not in_users_units:
        return np.asarray(root)
    return np.asarray(np.linalg.solve(basis, root / np.sqrt((model.panel.random**2).mean(axis=0))))


def _solver(
    options: "CorrelatedProbit", portfolio: Portfolio
) -> Callable[[MStep, State, float], Fitted]:
    expect = _E_STEPS.get(getattr(options, "moments", ""), Propagation)(portfolio)
    if sweeps := getattr(options, "draws", 0):
        return partial(iterate_by_sampling, expect, sweeps=sweeps, seed=options.seed or 0)
    return lambda renew, start, tolerance: iterate(
        expect, renew, portfolio.cells.regions, start, tolerance
    )


def _choose_penalty(
    options: "CorrelatedProbit",
    model: Parameters,
    portfolio: Portfolio,
    solve: path.Solver,
    renew: Penalized,
    start: State,
) -> tuple[State, path.Walk]:
    """Set ``renew`` to the penalty, and give the start that suits it."""
    unlinked = solve(renew, start, path.ROUGH)
    total = np.nan if unlinked.last is None else float(np.trace(unlinked.state.covariance))
    walk = path.Walk(total, [], "")
    if not isinstance(options.penalty, str):
        renew.penalty = options.penalty or 0.0
        return unlinked.state, walk
    if unlinked.last is None:  # the fit itself will fail too, and say so
        return start, walk
    penalties = sorted(set(options.penalties or path.default_penalties(unlinked, renew)))[::-1]
    walking = path.follow(solve, renew, portfolio, unlinked.state, penalties)
    criterion = criteria.CRITERIA[options.penalty]
    if options.penalty == "q-bic":
        q_bic = partial(criteria.q_bic, Propagation(portfolio), renew)
        walking = (criterion.scored(stop, q_bic(stop)) for stop in walking)
    elif options.penalty != "bic":
        held_out = criteria.HeldOut(portfolio, options.seed or 0)
        training = held_out.training
        twin = (_solver(options, training), Penalized(model, options.standardize), training)
        score = held_out.log_probability if options.penalty == "holdout" else held_out.classified
        walking = (
            criterion.scored(stop, score(other.state))
            for stop, other in zip(walking, path.follow(*twin, start, penalties), strict=False)
        )
    loss = criterion.loss
    whole = options.penalties or not criterion.one_peak
    stops = list(walking) if whole else path.until_past_the_best(walking, loss)
    if not stops:
        renew.penalty = penalties[0]
        return unlinked.state, walk
    best = min(stops, key=loss)
    renew.penalty = best.penalty
    note = f" It was chosen by {criterion.title} among {len(stops)}"
    if options.penalties and len(stops) < len(penalties):
        ended = (
            f"The fit at the penalty {penalties[len(stops)]:.4g} failed, so the path ends after "
            f"{len(stops)} of the {len(penalties)} 'penalties'."
        )
        walk = walk._replace(cautions=(ended,))
    note += ", and is the smallest of them" * (best is stops[-1])
    return best.state, walk._replace(stops=stops, note=f"{note}.")


def _failure(model: Parameters, fitted: Fitted, renew: MStep) -> Peak:
    state, names = fitted.state, model.panel.terms[0].names
    point = np.append(state.coefficients, model.variances.from_covariance(state.covariance))
    status = Status.MAX_ITERATIONS
    message = f"The EM iteration did not settle in {counted(fitted.iterations, 'step')}."
    if large := [f"'{names[j]}'" for j in renew.runaways(state.root)]:
        status = Status.SEPARATION
        message = (
            f"The variance of the effect {listing(large)} runs to infinity, since its rows have "
            "too few outcomes that differ within a group. Merge it with another, or drop its rows."
        )
    return Peak.failure(point, status, message, fitted.iterations)
