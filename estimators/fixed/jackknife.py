"""Jackknife corrections of the estimate, and of the likelihood."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..errors import InputError, counted
from ..estimate import Estimate
from .effects import informative_rows
from .maximum import MaximumLikelihood, maximize_profile
from .modified import UnitScores, fit_modified
from .profile import Profile
from .subpanels import Subpanels


def fit_jackknife(
    panel: Panel, family: str, two_way: bool, robust: bool, divide: Callable[[Panel], Subpanels]
) -> Estimate:
    """A regressor that some sub-panel cannot identify is dropped from all of them."""
    plan = divide(panel)
    full = maximize_profile(plan.panel, family, two_way)
    if not full.converged:
        return full.uncorrected(robust)
    params, dropped, estimates = full.slopes / full.profile.scale, full.dropped, []
    if not dropped:
        for number, part in enumerate(plan.parts):
            try:
                fit = maximize_profile(plan.subpanel(number), family, two_way, start=params)
            except InputError as error:
                raise InputError(f"In the sub-panel '{part.label}': {error}") from None
            if fit.dropped:
                where = f"in the sub-panel '{part.label}'"
                dropped = {name: f"{reason} {where}" for name, reason in fit.dropped.items()}
                break
            if not fit.converged:
                message = f"The sub-panel '{part.label}' failed. {fit.solution.explain()}"
                return full.uncorrected(robust).failing(fit.solution.maximum.status, message)
            estimates.append(fit.slopes / fit.profile.scale)
    if dropped:
        estimate = fit_jackknife(panel.without(dropped), family, two_way, robust, divide)
        return replace(estimate, dropped={**dropped, **estimate.dropped})
    corrected = params + plan.weights @ (np.array(estimates) - params)
    return full.corrected(corrected * full.profile.scale, robust, *_notes(plan))


def fit_jackknifed_likelihood(plan: Subpanels, family: str, robust: bool) -> Estimate:
    """Maximise the same combination of the log-likelihoods per row as ``fit_jackknife`` takes."""

    uncorrected: list[str] = []

    def equations(fit: MaximumLikelihood) -> UnitScores:
        full, rows = fit.profile, plan.panel.frequencies().sum()
        assert full.panel.unit is not None
        units = full.panel.unit[full.effects.runs.first]
        terms = [(1 - plan.weights.sum(), full, np.arange(len(units)))]
        for number, weight in enumerate(plan.weights):
            part = plan.subpanel(number).without(fit.dropped)
            informative = part.take(informative_rows(part, family != "poisson", two_way=False))
            if len(informative.outcome):
                assert informative.unit is not None
                profile = Profile(informative, full.family)
                place = np.searchsorted(units, informative.unit[profile.effects.runs.first])
                terms.append((weight * rows / part.frequencies().sum(), profile, place))

        varies = np.any([profile.regressors.any(axis=0) for _, profile, _ in terms[1:]], axis=0)
        uncorrected.extend(np.array(full.panel.names)[~np.broadcast_to(varies, full.slopes)])

        def unit_scores(slopes: Floats) -> Floats:
            total = np.zeros((len(units), len(slopes)))
            for weight, profile, place in terms:
                ratio = profile.scale / full.scale
                total[place] += weight * ratio * profile.contributions(profile.rows(slopes * ratio))
            return total

        return unit_scores

    estimate = fit_modified(plan.panel, family, robust, equations)
    cautions = (
        f"'{name}' varies within no sub-panel, so its bias remains." for name in uncorrected
    )
    notes = (*estimate.notes, *_notes(plan))
    return replace(estimate, notes=notes, cautions=(*estimate.cautions, *cautions))


def _notes(plan: Subpanels) -> tuple[str, ...]:
    return (*plan.notes, f"Correction: jackknife over {counted(len(plan.parts), 'sub-panel')}.")
