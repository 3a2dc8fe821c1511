"""When the interval of a partial effect with unit effects is known to cover too seldom.

The thresholds come from the simulations in ``benchmarks/partial_effects.py``.
"""

import numpy as np

from ..fixed.maximum import maximize_profile
from .design import Design
from .model import FittedModel

_FEWEST_ROWS = 5
_FEWEST_DYNAMIC_ROWS = 10
_RARE_SHARE = 0.1
_FEWEST_EVENTS = 1.5  # to a unit
_STRONG_DEPENDENCE = 1.5  # on the logit's scale
_MANY_STAYERS = 0.25
_MOST_DRIFT = 4.0  # of state dependence times sqrt(units / rows), as bias over standard error grows
_LEAST_INFORMATION = 0.75  # on a unit's effect, on average
_TO_LOGIT = {"probit": 1.6, "cloglog": 1.3}
_UNCORRECTED = (
    "With a lagged outcome, uncorrected partial effects are biased and their intervals seldom "
    "cover. Use method 'pcml' for a logit, or else 'fe-analytical'."
)


def doubt_of_coverage(model: FittedModel, design: Design) -> str | None:
    structure, panel = model.structure, model.panel
    if model.profile is None:
        return None
    uncorrected = not (structure.corrected or structure.posterior or structure.divide)
    if structure.family == "poisson":
        return _UNCORRECTED if panel.dynamic and uncorrected else None

    effects = model.profile.effects
    units = effects.weights[effects.runs.first].sum()
    rows = effects.weights.sum() / units
    if rows < _FEWEST_ROWS:
        return (
            f"With {rows:.3g} rows to a unit the unit effects are poorly estimated, and partial "
            "effects are biased even where the coefficients are not."
        )
    if panel.dynamic and uncorrected:
        return _UNCORRECTED

    stayers = np.average(~model.informative, weights=panel.frequencies())
    cause = _hard_outcomes(model, design, rows, stayers)
    if cause is None and not structure.posterior:
        cause = _weak_expansion(model, design, rows, units)
    if cause is None:
        return None
    if structure.posterior:
        return (
            f"With {cause}, {stayers:.0%} of the rows are in units whose outcome never changes. "
            "Partial effects are biased, and their intervals cover too seldom, if the unit "
            "effects are far from normal."
        )
    return (
        f"With {cause}, partial effects are biased and their intervals may cover too seldom. For a "
        "logit without time effects, those after 'cml' and 'pcml' are more accurate."
    )


def _hard_outcomes(model: FittedModel, design: Design, rows: float, stayers: float) -> str | None:
    """What leaves many units without a change, whatever the method."""
    share = np.average(model.panel.outcome, weights=model.panel.frequencies())
    rarer = min(share, 1 - share)
    if rarer < _RARE_SHARE and rarer * rows < _FEWEST_EVENTS:
        return f"rare events ({rarer:.1%} of the rows)"
    if _state_dependence(model, design) >= _STRONG_DEPENDENCE and stayers > _MANY_STAYERS:
        return "strong state dependence"
    return None


def _weak_expansion(model: FittedModel, design: Design, rows: float, units: float) -> str | None:
    """What makes the bias large beyond its leading term, which is all that is corrected."""
    structure = model.structure
    drift = _state_dependence(model, design) * np.sqrt(units / rows)
    if model.panel.dynamic and (rows < _FEWEST_DYNAMIC_ROWS or drift > _MOST_DRIFT):
        return f"state dependence and {rows:.3g} rows to a unit"
    # At the maximum, since a correction that overshoots makes the information look ample.
    assert model.profile is not None
    best = maximize_profile(model.profile.panel, structure.family, structure.time_effects)
    information = best.profile.effects.weights @ best.solution.maximum.evaluation.terms.curvature
    if information / units < _LEAST_INFORMATION * _TO_LOGIT.get(structure.family, 1.0) ** 2:
        return "regressors that predict most outcomes within a unit"
    return None


def _state_dependence(model: FittedModel, design: Design) -> float:
    """The lagged outcome's coefficient, or what several terms amount to, on the logit's scale."""
    panel, columns = model.panel, design.dynamic_columns
    history = panel.regressors[:, columns] @ model.coefficients[columns]
    variances = np.cov(history, panel.outcome, aweights=panel.frequencies(), ddof=0).diagonal()
    return _TO_LOGIT.get(model.structure.family, 1.0) * float(np.sqrt(variances[0] / variances[1]))
