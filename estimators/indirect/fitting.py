"""The auxiliary estimates by themselves, and corrected by indirect inference."""

import numpy as np

from ..covariance import sandwich
from ..data.panel import Panel
from ..errors import InputError, counted
from ..estimate import Covariance, Estimate
from ..mixed.fixed_part import fit_fixed_part
from ..mixed.marginal import Marginal
from ..mixed.parameters import Parameters
from ..mixed.reporting import report
from ..mixed.search import Peak, judge
from ..mixed.strategies import Outcome, reference_rule
from ..mixed.two_level import Groups, binary_groups, independent_sets
from ..mixed.working import working_model
from ..numerics.likelihood import invert
from ..status import Status
from .auxiliary import (
    Auxiliary,
    fit_auxiliary,
    group_scores,
    linear_probability,
    marginal_quasi_likelihood,
)
from .matching import Matching
from .space import Solved, Space

AUXILIARIES: dict[str, Auxiliary] = {"lpm": linear_probability, "mql": marginal_quasi_likelihood}

_NOT_MAXIMISED = "The log-likelihood is the marginal one at these estimates, which is not its top."
_BIASED = "Marginal quasi-likelihood is biased towards zero; method 'ii-mql' corrects it."


def fit_lpm(panel: Panel) -> Estimate:
    """The linear probability model, with its errors' covariances within groups."""
    fixed = fit_fixed_part(panel, "gaussian", len(panel.names))
    space, groups = _set_up(Parameters(panel, fixed, False, with_residual=False))
    groups = groups._replace(outcome=(groups.outcome - fixed.level) / fixed.unit)
    found = _fit_to_data(linear_probability, space, groups)
    covariance = _auxiliary_covariance(linear_probability, space, groups, found, robust=True)
    peak, covariance = _conclude(space, found, covariance)
    return report(space.model, len(panel.names), peak, covariance)


def mql(marginal: Marginal, robust: bool) -> Outcome:
    space, groups = _set_up(marginal)
    found = _fit_to_data(marginal_quasi_likelihood, space, groups)
    covariance = _auxiliary_covariance(marginal_quasi_likelihood, space, groups, found, robust)
    return _outcome(marginal, space, found, covariance, _BIASED)


def indirect_inference(
    marginal: Marginal,
    auxiliary: str,
    by_scores: bool,
    simulations: int,
    smooth: bool,
    seed: int,
    robust: bool,
) -> Outcome:
    space, groups = _set_up(marginal)
    found, covariance = _fit_to_data(AUXILIARIES[auxiliary], space, groups), None
    if found.converged:
        settings = (found.point, simulations, smooth, seed)
        matching = Matching(AUXILIARIES[auxiliary], space, groups, *settings)
        found = matching.match_scores() if by_scores else matching.calibrate()
        if found.converged:
            grouping = independent_sets(marginal, groups) if robust else None
            covariance = matching.covariance(found.point, grouping)
    note = (
        f"Simulation: {counted(simulations, 'sample')} of "
        f"{'probabilities' if smooth else 'zeros and ones'}, matched by "
        f"{'their scores' if by_scores else 'calibration'}."
    )
    return _outcome(marginal, space, found, covariance, note)


def _set_up(model: Parameters) -> tuple[Space, Groups]:
    space, groups = Space(model), binary_groups(model)
    information = linear_probability(space, groups, np.zeros(len(model.start))).information
    values = np.linalg.eigvalsh(information[model.spread, model.spread])
    if values[0] < 1e-10 * max(values[-1], len(groups.outcome)):
        raise InputError(
            f"The pairs of rows within '{model.panel.terms[0].group}' do not identify every "
            "variance and correlation. Each needs groups with two or more rows that load on it."
        )
    return space, groups


def _fit_to_data(auxiliary: Auxiliary, space: Space, groups: Groups) -> Solved:
    start = np.append(space.model.fixed.start, np.zeros(len(space.patterns)))
    return fit_auxiliary(auxiliary, space, groups, groups.outcome[:, None], start)


def _auxiliary_covariance(
    auxiliary: Auxiliary, space: Space, groups: Groups, found: Solved, robust: bool
) -> Covariance | None:
    if not found.converged:
        return None
    equations = auxiliary(space, groups, found.point)
    bread = invert(equations.information)
    if not robust:
        return Covariance(bread, "model-based (Fisher scoring's information)")
    scores = group_scores(space, groups, equations, groups.outcome[:, None])[:, :, 0]
    # On a boundary they do not add up to zero.
    centred = scores - groups.mean(scores)
    model = working_model(space.model, space.working(found.point))
    return sandwich(bread, centred, independent_sets(space.model, groups), model)


def _conclude(
    space: Space, found: Solved, covariance: Covariance | None
) -> tuple[Peak, Covariance | None]:
    """Into working parameters. A root's empty column moves nothing, and so gets no variance."""
    model, working = space.model, space.working(found.point)
    if covariance is None:
        message = (
            f"The estimating equations were not solved in {counted(found.iterations, 'step')}. "
            "Outcomes may agree within groups more than any finite variance explains."
        )
        return Peak.failure(working, Status.MAX_ITERATIONS, message, found.iterations), None
    at_boundary = not working[model.spread][model.variances.diagonal].all()
    nothing = np.empty((len(working), 0))
    status, message = judge(model, working, at_boundary, nothing, nothing)
    peak = Peak(working, np.nan, nothing, status, message, found.iterations)
    return peak, covariance.transformed(
        np.asarray(np.linalg.pinv(space.slopes(working)), np.float64)
    )


def _outcome(
    marginal: Marginal, space: Space, found: Solved, covariance: Covariance | None, note: str
) -> Outcome:
    rule, (peak, covariance) = reference_rule(marginal), _conclude(space, found, covariance)
    if peak.status.converged:
        peak = peak._replace(llf=marginal.evaluate(rule, peak.point, gradient=False)[0])
    return Outcome("", rule, peak, f"{note} {_NOT_MAXIMISED}", covariance=covariance)
