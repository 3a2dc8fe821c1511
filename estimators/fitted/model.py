"""A panel's linear predictor under a fit, with the effects that best suit its coefficients."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats
from ..data.panel import Panel
from ..errors import InputError
from ..estimate import Estimate
from ..families import FAMILY_CODES
from ..fixed.effects import informative_rows
from ..fixed.profile import Profile, Rows
from ..method import Structure


@dataclass(frozen=True)
class FittedModel:
    """Arrays have an entry for each row of the panel, unless they belong to ``profile``."""

    panel: Panel
    structure: Structure
    coefficients: Floats  # for each of the panel's regressors; zero if it was dropped
    estimated: Bools  # which were not dropped
    linear_predictor: Floats  # infinite in the rows that are not informative
    informative: Bools
    time_effect: Floats
    profile: Profile | None = None  # of the informative rows, if there are unit effects
    rows: Rows | None = None

    @property
    def unit_effect(self) -> Floats:
        """In informative rows."""
        return self.linear_predictor - known_part(self.panel, self.coefficients) - self.time_effect


def known_part(panel: Panel, coefficients: Floats) -> Floats:
    """The linear predictor without any effects."""
    predictor = panel.regressors @ coefficients
    return predictor if panel.offset is None else predictor + panel.offset


def build_model(structure: Structure, panel: Panel, estimate: Estimate) -> FittedModel:
    estimated = np.array([name in estimate.names for name in panel.names])
    coefficients = np.zeros(len(panel.names))
    coefficients[estimated] = estimate.params
    size = len(panel.outcome)
    common = (panel, structure, coefficients, estimated)
    if not structure.unit_effects:
        everywhere = np.ones(size, dtype=np.bool_)
        return FittedModel(*common, known_part(panel, coefficients), everywhere, np.zeros(size))

    informative = informative_rows(panel, structure.family != "poisson", structure.time_effects)
    used = panel.take(informative).without(set(panel.names) - set(estimate.names))
    profile = Profile(used, FAMILY_CODES[structure.family], structure.time_effects)
    best = profile.at_slopes(estimate.params * profile.scale)
    if not best.status.converged:
        raise InputError(f"The effects have no estimate. {best.explain(profile.names)}")
    rows: Rows = best.evaluation.terms
    predictor, time_effect = np.where(panel.outcome > 0, np.inf, -np.inf), np.zeros(size)
    predictor[informative] = rows.linear_predictor
    if structure.time_effects:
        time_effect[informative] = profile.effects.time_part(best.coefficients[profile.slopes :])
    return FittedModel(*common, predictor, informative, time_effect, profile, rows)
