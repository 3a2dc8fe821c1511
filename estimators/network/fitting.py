"""From a panel to the estimate of a correlated probit."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..errors import InputError, counted
from ..estimate import Estimate
from ..mixed.fixed_part import fit_fixed_part
from ..mixed.parameters import Parameters
from ..mixed.reporting import failed_start, report
from ..mixed.search import Peak, judge
from ..status import Status
from . import path
from .cells import Portfolio, arrange
from .em import FINAL, Fitted, MStep, State, iterate, iterate_by_sampling
from .expectations import GroupMeans, MeanField, Propagation
from .inference import conclude
from .maximization import Penalized, Rescaling

if TYPE_CHECKING:
    from .methods import CorrelatedProbit

_E_STEPS = {"mean-field": MeanField, "group-mean": GroupMeans}
_FIRST_VARIANCE = 0.3  # of a row's effect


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

    per_row = (model.variances.design**2).sum(axis=1).mean()
    start = State(model.fixed.start, np.sqrt(_FIRST_VARIANCE / per_row) * np.eye(effects))
    solve, walk = _solver(options, portfolio), None
    renew: MStep = Rescaling(model.variances)
    if options.penalty is not None:
        renew = Penalized(model.variances)
        start, walk = _choose_penalty(options, model, portfolio, solve, renew, start)
    fitted = solve(renew, start, FINAL)
    if fitted.last is None:
        return report(model, own_columns, _failure(model, fitted), None, method=options.name)
    return conclude(model, own_columns, options, portfolio, fitted, renew, walk)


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
    walk = path.Walk(float(np.trace(unlinked.state.covariance)), [], "")
    if not isinstance(options.penalty, str):
        renew.penalty = options.penalty or 0.0
        return unlinked.state, walk
    if unlinked.last is None:  # the fit itself will fail too, and say so
        return start, walk
    penalties = sorted(set(options.penalties or path.default_penalties(unlinked, renew)))[::-1]
    walking = path.follow(solve, renew, portfolio, unlinked.state, penalties)
    if options.penalty == "holdout":
        training, held = path.split(portfolio, options.seed or 0)
        twin = (_solver(options, training), Penalized(model.variances), training)
        score = partial(path.predictive, portfolio, held, Propagation(training))
        walking = (
            stop._replace(held_out=score(other.state))
            for stop, other in zip(walking, path.follow(*twin, start, penalties), strict=False)
        )

    def loss(stop: path.Stop) -> float:
        return stop.bic if options.penalty == "bic" else -stop.held_out

    stops = list(walking) if options.penalties else path.until_past_the_best(walking, loss)
    if not stops:
        renew.penalty = penalties[0]
        return unlinked.state, walk
    best = min(stops, key=loss)
    renew.penalty, by = best.penalty, "BIC" if options.penalty == "bic" else "held-out prediction"
    note = f" It was chosen by {by} among {len(stops)}"
    if options.penalties and len(stops) < len(penalties):
        note += f"; the fit failed at {penalties[len(stops)]:.4g}, where the path ends"
    note += ", and is the smallest of them" * (best is stops[-1])
    return best.state, walk._replace(stops=stops, note=f"{note}.")


def _failure(model: Parameters, fitted: Fitted) -> Peak:
    state = fitted.state
    point = np.append(state.coefficients, model.variances.from_covariance(state.covariance))
    nothing: Floats = np.empty((len(point), 0))
    status, message = judge(model, point, False, nothing, nothing)
    if status.converged:
        status = Status.MAX_ITERATIONS
        message = f"The EM iteration did not settle in {counted(fitted.iterations, 'step')}."
    return Peak.failure(point, status, message, fitted.iterations)
