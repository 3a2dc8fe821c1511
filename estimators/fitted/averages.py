"""What the partial effects of every kind of fit share: who is averaged over, and what is said."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats
from ..data.panel import Panel
from ..errors import warn_of_data
from ..estimate import Covariance
from .aliases import Aliases
from .contrasts import Change, Contrast, Undefined

_LINEAR = ("linear", "gaussian")


class PartialEffect(NamedTuple):
    name: str
    kind: str
    estimate: float
    se: float


class Average(NamedTuple):
    estimate: float
    influence: Floats | None  # with unit effects, each unit's share of its error
    gradient: Floats  # in the coefficients


class PartialEffects(NamedTuple):
    effects: list[PartialEffect]
    units: float  # how many were averaged over


def count_units(panel: Panel, rows: Bools, weights_repeat_units: bool) -> float:
    """As many as there would be with each trial, and each unit of frequency, written out."""
    weights = np.ones(len(rows)) if panel.sampling else panel.frequencies()
    if panel.unit is None:
        count = (weights if panel.trials is None else weights * panel.trials)[rows].sum()
    else:
        first = np.unique(panel.unit[rows], return_index=True)[1]
        count = weights[rows][first].sum() if weights_repeat_units else len(first)
    return int(count) if count == int(count) else float(count)


def screen(
    contrast: Contrast | Undefined, aliases: Aliases, family: str, rows: Bools, weights: Floats
) -> Contrast | Undefined:
    """The contrast, if the fit identifies its average over these rows."""
    if isinstance(contrast, Undefined):
        return contrast
    linear = family in _LINEAR
    if not isinstance(contrast, Change):
        moves = [contrast.slopes]
    elif linear:
        moves = [contrast.after - contrast.before]
    else:  # the difference of two means depends on where each of them is
        moves = [contrast.after, contrast.before]
    for move in moves:
        if reason := aliases.obstacle(move[rows], weights[rows] if linear else None):
            return Undefined(contrast.name, f"it is not identified, since {reason}")
    return contrast


def delta_variance(contrast: Contrast, gradient: Floats, covariance: Covariance) -> float:
    """The variance that an effect has from the estimates, with a warning if it is unknown."""
    variance = covariance.variance_of(gradient)
    if np.isnan(variance) and covariance.blind_spot is not None:
        warn_of_data(
            f"The partial effect of '{contrast.name}' has no robust standard error: it rests on "
            "coefficients for which the sandwich is degenerate."
        )
    return variance


def undefined_effect(contrast: Undefined) -> PartialEffect:
    warn_of_data(f"'{contrast.name}' has no partial effect: {contrast.reason}.")
    return PartialEffect(contrast.name, "undefined", np.nan, np.nan)
