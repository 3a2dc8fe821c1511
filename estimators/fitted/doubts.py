"""When the interval of a partial effect with unit effects is known to cover too seldom.

The thresholds come from the simulations in ``benchmarks/partial_effects.py``.
"""

import numpy as np

from .design import Design
from .model import FittedModel

_FEWEST_ROWS = 5
_FEWEST_DYNAMIC_ROWS = 10
_RARE_SHARE = 0.1
_FEWEST_EVENTS = 1.5  # to a unit
_STRONG_DEPENDENCE = 1.5  # on the logit's scale
_MANY_STAYERS = 0.25
_MOST_DRIFT = 4.0  # of state dependence times sqrt(units / rows), as bias over standard error grows
_TO_LOGIT = {"probit": 1.7, "cloglog": 1.3}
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

    effects, weights = model.profile.effects, panel.frequencies()
    units = effects.weights[effects.runs.first].sum()
    rows = effects.weights.sum() / units
    if rows < _FEWEST_ROWS:
        return (
            f"With {rows:.3g} rows to a unit the unit effects are poorly estimated, and partial "
            "effects are biased even where the coefficients are not."
        )
    if panel.dynamic and uncorrected:
        return _UNCORRECTED

    share = np.average(panel.outcome, weights=weights)
    rarer = min(share, 1 - share)
    stayers = np.average(~model.informative, weights=weights)
    dependence = _state_dependence(model, design, share)
    if rarer < _RARE_SHARE and rarer * rows < _FEWEST_EVENTS:
        cause = f"rare events ({rarer:.1%} of the rows)"
    elif dependence >= _STRONG_DEPENDENCE and stayers > _MANY_STAYERS:
        cause = "strong state dependence"
    elif structure.posterior or not panel.dynamic:
        return None
    elif rows < _FEWEST_DYNAMIC_ROWS or dependence * np.sqrt(units / rows) > _MOST_DRIFT:
        cause = f"state dependence and {rows:.3g} rows to a unit"
    else:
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


def _state_dependence(model: FittedModel, design: Design, share: float) -> float:
    """The lagged outcome's coefficient, or what several terms amount to, on the logit's scale."""
    columns, weights = design.dynamic_columns, model.panel.frequencies()
    history = model.panel.regressors[:, columns] @ model.coefficients[columns]
    variance = np.average((history - np.average(history, weights=weights)) ** 2, weights=weights)
    return _TO_LOGIT.get(model.structure.family, 1.0) * float(
        np.sqrt(variance / (share * (1 - share)))
    )
