"""The fixed-effects test: a conditional logit for selection, then one for the outcome.

The second takes the expected selection error, equations (2.9) and (2.10), as a regressor. With a
lagged outcome it is PCML, on spells of consecutive observed periods (section 2.6).
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ..arrays import Floats
from ..conditional import statistics
from ..conditional.fitting import report
from ..conditional.likelihoods import ConditionalLogit
from ..conditional.pcml import PseudoFit, fit_both_steps, ignoring_first_step
from ..conditional.static_step import fit_static_step
from ..covariance import group_runs, stacked_sandwich
from ..data.panel import Panel
from ..data.spells import find_spells
from ..errors import InputError, counted
from ..estimate import Estimate, HypothesisTest
from ..numerics.likelihood import Solution, solve
from .methods import RHO
from .reporting import finish, require_control, t_tests


def fit_conditional_test(panel: Panel, vcov: str) -> Estimate:
    selection = panel.selection
    assert selection is not None
    try:
        first = fit_static_step(selection, split_at_gaps=False)
    except InputError as error:
        raise InputError(f"In the selection equation: {error}") from None
    if first.solution is None:
        raise InputError(
            "No regressor of the selection equation varies within an informative unit."
        )
    control, control_slope = expected_error(selection.outcome, first.linear_predictor)
    gradient = first.follow(first.regressors) * control_slope[:, None]

    def controlled(part: Panel) -> tuple[Panel, Floats]:
        """The units whose selection varies, with the control, and the control's gradient."""
        assert part.unit is not None
        part = part.take(np.isin(part.unit, first.spells.unit))
        if len(part.outcome) == 0:
            raise InputError("No unit is informative: it needs selection and outcome to change.")
        rows = part.positions_in(selection)
        return part.with_regressors((RHO,), control[rows]), gradient[rows]

    main, moved = controlled(panel)
    if panel.static is None:
        spells = find_spells(main, split_at_gaps=False)
        likelihood = ConditionalLogit(spells, statistics.static(spells))
        solution = solve(likelihood)
        steps, indirect = [(solution.scores(), group_runs(main, spells.runs))], np.zeros(1)
    else:
        static, static_moved = controlled(panel.static)
        pseudo = fit_both_steps(replace(main, static=static))
        spells, likelihood, solution = pseudo.spells, pseudo.likelihood, pseudo.solution
        steps, indirect = pseudo.steps(), _through_static_step(pseudo, static_moved)
    require_control(solution)
    steps.append(first.carried(_control_derivative(likelihood, solution, moved) + indirect))

    plain = "robust" if vcov == "robust" or panel.sampling else "model"
    covariances = {
        kind: ignoring_first_step(spells, solution, kind) for kind in {plain, vcov} - {"two-step"}
    }
    model = likelihood.working_model(solution)
    covariances["two-step"] = stacked_sandwich(solution.inverse_information, steps, model)
    estimates = {
        kind: report(spells, solution, covariance)
        if panel.static is None
        else pseudo.report(covariance)
        for kind, covariance in covariances.items()
    }
    tests = t_tests(estimates[plain], estimates["two-step"])
    if not panel.sampling:  # such weights leave no true likelihood
        tests["lr"] = _likelihood_ratio(likelihood, solution)
    estimate = estimates[vcov]
    if rows := len(panel.outcome) - len(main.outcome):
        note = f"Dropped: {counted(rows, 'row')} of units whose selection never changes."
        estimate = replace(estimate, notes=(note, *estimate.notes))
    return finish(estimate, panel, first.solution, tests)


def expected_error(selected: Floats, index: Floats) -> tuple[Floats, Floats]:
    """E[u | s] for a logistic u and s = 1{index + u > 0}, and its derivative in the index.

    For s = 1 it is the entropy of the selection over its probability, which stays exact in both
    tails; s = 0 mirrors it.
    """
    sign = 2 * selected - 1
    z = np.clip(sign * index, -700.0, 700.0)
    ratio = np.exp(-z)  # P(not selected) / P(selected)
    surprise = ratio * np.logaddexp(0.0, z)
    return sign * (np.logaddexp(0.0, -z) + surprise), -surprise


def _control_derivative(likelihood: ConditionalLogit, solution: Solution, moved: Floats) -> Floats:
    """The score's derivative when the control, which is the last regressor, moves."""
    widened = likelihood.evaluate_with(solution.working, moved / likelihood.scale[-1])
    return solution.score_derivative(widened, len(likelihood.names) - 1)


def _through_static_step(pseudo: PseudoFit, moved: Floats) -> Floats:
    """The control also moves PCML's static predictor: directly, and through its coefficients."""
    static, solution = pseudo.first, pseudo.first.solution
    if solution is None:
        return np.zeros(1)
    response = solution.inverse_information @ _control_derivative(
        static.likelihood, solution, moved
    )
    rho = solution.working[-1] / static.likelihood.scale[-1]
    return pseudo.score_derivative(static.regressors @ response + rho * moved)


def _likelihood_ratio(likelihood: ConditionalLogit, solution: Solution) -> HypothesisTest:
    """Equation (2.18): against the same likelihood, on the same units, with rho at zero."""
    restricted = solution.holding_at_zero(len(likelihood.names) - 1)
    statistic = max(2 * (solution.maximum.evaluation.llf - restricted.evaluation.llf), 0.0)
    if not restricted.status.converged:
        statistic = np.nan
    return HypothesisTest(
        "rho = 0, likelihood ratio", statistic, float(chdtrc(1, statistic)), "chi2(1)"
    )
