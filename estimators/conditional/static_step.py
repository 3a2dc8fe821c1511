"""A static conditional logit with its intercepts: the first step of PCML and of selection tests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..covariance import Grouping, group_runs
from ..data.panel import Panel
from ..data.spells import Spells, find_spells
from ..densities import CURVATURE, VALUE, outcome_term
from ..families import LOGIT
from ..numerics.intercepts import add_intercepts
from ..numerics.likelihood import Solution, solve
from ..numerics.moments import center_within, combine
from . import statistics
from .likelihoods import ConditionalLogit


@dataclass(frozen=True)
class StaticFit:
    """Arrays have a row for each row of the panel. Those of uninformative spells mean nothing."""

    spells: Spells
    likelihood: ConditionalLogit
    solution: Solution | None  # None if the model has no coefficient
    linear_predictor: Floats

    @property
    def converged(self) -> bool:
        return self.solution is None or self.solution.maximum.status.converged

    @property
    def regressors(self) -> Floats:
        """The working regressors that have a coefficient."""
        kept = np.arange(0) if self.solution is None else self.solution.kept
        every = self.likelihood.regressors
        return every if len(kept) == every.shape[1] else np.ascontiguousarray(every[:, kept])

    def follow(self, directions: Floats) -> Floats:
        """The change in the linear predictor from ``directions``, once the intercepts adjust."""
        return center_within(*self.spells.runs, self.variance, directions)

    @cached_property
    def variance(self) -> Floats:
        return outcome_term(LOGIT, self.linear_predictor, CURVATURE)

    def probability(self, rows: Ints) -> Floats:
        return outcome_term(LOGIT, self.linear_predictor[rows], VALUE)

    def carried(self, derivative: Floats) -> tuple[Floats, Grouping]:
        """Each spell's effect on a later score with this ``derivative`` in our coefficients."""
        assert self.solution is not None
        effect = self.solution.scores() @ self.solution.inverse_information @ derivative.T
        return effect, group_runs(self.spells.panel, self.spells.runs)


def fit_static_step(panel: Panel, split_at_gaps: bool) -> StaticFit:
    spells = find_spells(panel, split_at_gaps)
    likelihood = ConditionalLogit(spells, statistics.static(spells))
    solution = solve(likelihood) if likelihood.regressors.any() else None
    predictor = np.zeros(len(panel.outcome))
    if solution is not None:
        predictor = combine(likelihood.regressors, solution.working)
    intercept = np.zeros(len(spells.total))
    add_intercepts(LOGIT, *spells.runs, panel.outcome, predictor, intercept)
    return StaticFit(spells, likelihood, solution, predictor)
